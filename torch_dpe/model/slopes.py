"""The value's slope in each action of a roll-out, by back-propagation through the one-step model."""

from __future__ import annotations

import torch
from torch import Tensor

from .. import budgets
from ..problem.target import Target
from .rollouts import Critic, Rollouts, Step, differentiable_actions


@torch.enable_grad()
def action_slopes(step: Step, q: Critic, target: Target, path: Rollouts, trace: float = budgets.TRACE) -> Tensor:
    """∂(r + γ G′)/∂a at each step of `path`, [T, K, n, A], where G is the λ-return under the model's `step`.

    One pass from the last step to the first carries G and its slope in the state, the costate.
    """
    units, slopes = q.network.scale[..., : path.observations.shape[-1]], []
    worth, costate = torch.zeros_like(path.rewards[0]), torch.zeros_like(path.observations[0])
    for t in reversed(range(len(path.observations))):
        states, steps = path.observations[t].clone().requires_grad_(), path.steps[t]
        actions = differentiable_actions(target, states, steps)
        value, nudge = q(q.pool.inputs(states, actions, steps)), torch.zeros_like(actions, requires_grad=True)
        if t < len(path.rewards):
            taken = path.actions[t] + (actions - actions.detach()) + nudge
            after, reward, discount = step(states, taken, steps, path.luck[t])
            onward = worth + (costate * (after - after.detach())).sum(-1)
            value = torch.lerp(value, reward + discount * onward, trace)
        costate, slope = torch.autograd.grad(value.sum(), [states, nudge], materialize_grads=True)
        worth, costate = value.detach(), capped(costate, units, budgets.LARGEST_COSTATE)
        slopes.append(slope / trace)
    return torch.stack(slopes[:0:-1])


def capped(vectors: Tensor, units: Tensor, multiple: float) -> Tensor:
    """Each vector, shortened to at most `multiple` times the mean length. Lengths are of `vectors * units`."""
    sizes = (vectors * units).norm(dim=-1, keepdim=True)
    return vectors * (multiple * sizes.mean() / sizes.clamp(min=torch.finfo(sizes.dtype).tiny)).clamp(max=1)
