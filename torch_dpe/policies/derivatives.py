"""Products with the Jacobian of a policy's clipped actions in its parameters, which is never stored."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..errors import InputError
from .wrapping import CHUNK, Policy


def _trainable(policy: Policy) -> list[Tensor]:
    if not (parameters := [p for p in policy.parameters() if p.requires_grad]):
        raise InputError(
            "The policy has no parameters that require a gradient. Pass an nn.Module with trainable parameters."
        )
    return list(parameters)


def size(policy: Policy) -> int:
    _trainable(policy)
    return sum(p.numel() for p in policy.parameters())


def flat_parameters(policy: Policy) -> Tensor:
    return torch.cat([p.flatten() for p in policy.parameters()])


def flat_gradient(policy: Policy, actions: Tensor, coefficients: Tensor, graph: bool = False) -> Tensor:
    """Σ coefficients · ∇τ in the order of `parameters()`, with zeros for frozen and unused ones."""
    if not actions.requires_grad:
        raise InputError(
            "The policy's actions do not depend on its parameters. Remove any detach() or no_grad() from its forward."
        )
    gradients = iter(
        torch.autograd.grad(
            actions, _trainable(policy), coefficients, retain_graph=True, create_graph=graph, materialize_grads=True
        )
    )
    return torch.cat(
        [(next(gradients) if p.requires_grad else torch.zeros_like(p)).flatten() for p in policy.parameters()]
    )


@torch.enable_grad()
def vjp(
    policy: Policy, clip: Callable[[Tensor], Tensor], observations: Tensor, steps: Tensor, coefficients: Tensor
) -> Tensor:
    """Σ_i coefficients_i · ∇τ(s_i): coefficients [N, A, C] to gradients [C, P], in float64."""
    total = coefficients.new_zeros(coefficients.shape[-1], size(policy))
    for start in range(0, len(steps), CHUNK):
        rows = slice(start, start + CHUNK)
        actions = clip(policy(observations[rows], steps[rows]))
        for i, column in enumerate(coefficients[rows].unbind(-1)):
            if i == 0 or column.any():
                total[i] += flat_gradient(policy, actions, column.to(actions)).to(total.device)
    return total


@torch.enable_grad()
def jvp(
    policy: Policy, clip: Callable[[Tensor], Tensor], observations: Tensor, steps: Tensor, directions: Tensor
) -> Tensor:
    """∇τ(s_i) · directions: directions [P, D] to tangents [N, A, D].

    The vjp is linear in its coefficients, so differentiating it gives the jvp, for any module.
    """
    tangents = directions.new_zeros(len(steps), policy.action_size, directions.shape[1])
    for start in range(0, len(steps), CHUNK):
        rows = slice(start, start + CHUNK)
        actions = clip(policy(observations[rows], steps[rows]))
        probe = torch.zeros_like(actions, requires_grad=True)
        if (pulled := flat_gradient(policy, actions, probe, graph=True)).requires_grad:
            for d, direction in enumerate(directions.to(pulled).T):
                (tangent,) = torch.autograd.grad(pulled, probe, direction, retain_graph=True)
                tangents[rows, :, d] = tangent.to(tangents.device)
    return tangents
