"""The policy's gradient in the states that the one-step model says it visits.

The logs hold no outcomes there, so this part has no correction. Without it nothing trains the actor in the states that
its own improvements lead to.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ..problem.pool import Pool
from ..problem.target import Target
from .rollouts import Critic, Rollouts, Step

_KEPT = 256  # ends of roll-outs, for each fold
_GOES_ON = 0.8  # the share of roll-outs that start from one of those ends
_TRACE = 0.9  # λ: how much of each step's value comes from the model's next step, and not from q
_LARGEST = 5.0  # a state's costate, as a multiple of the mean; chaotic paths would swamp the rest


class Frontier(nn.Module):
    """Where the last roll-outs ended. Going on from there, short roll-outs reach the policy's long-run states."""

    observations: Tensor
    steps: Tensor
    alive: Tensor

    def __init__(self, pool: Pool) -> None:
        super().__init__()
        rows = pool.rows
        self.register_buffer("observations", rows.observations.new_zeros(pool.folds, _KEPT, rows.observations.shape[1]))
        self.register_buffer("steps", rows.steps.new_zeros(pool.folds, _KEPT))
        self.register_buffer("alive", rows.observations.new_zeros(pool.folds, _KEPT))

    def mix(self, observations: Tensor, steps: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Logged starts [K, n, S] and [K, n], with most replaced by ends whose episodes went on."""
        ends = torch.arange(steps.shape[1]) % _KEPT
        chosen = torch.rand(steps.shape, generator=generator).to(self.alive) < _GOES_ON * self.alive[:, ends]
        return self.observations[:, ends].where(chosen[..., None], observations), self.steps[:, ends].where(
            chosen, steps
        )

    def advance(self, path: Rollouts, gamma: float) -> None:
        ends = torch.arange(_KEPT) % path.steps.shape[-1]
        self.observations, self.steps = path.observations[-1][:, ends], path.steps[-1][:, ends]
        self.alive = (path.discounts / gamma).prod(0)[:, ends]


@torch.enable_grad()
def action_slopes(step: Step, q: Critic, target: Target, path: Rollouts, trace: float = _TRACE) -> Tensor:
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
            after, reward, discount = step(states, taken, steps, torch.zeros_like(states))
            onward = worth + (costate * (after - after.detach())).sum(-1)
            value = torch.lerp(value, reward + discount * onward, trace)
        costate, slope = torch.autograd.grad(value.sum(), [states, nudge], materialize_grads=True)
        worth, costate = value.detach(), capped(costate, units, _LARGEST)
        slopes.append(slope / trace)
    return torch.stack(slopes[:0:-1])


def differentiable_actions(target: Target, states: Tensor, steps: Tensor) -> Tensor:
    """The policy's actions in states [K, n, S]. Where it has no slope in the state, that slope counts as zero."""
    seen = states.flatten(0, 1).clone()
    seen.register_hook(lambda slope: None if slope is None else slope.nan_to_num(0, 0, 0))
    return target.kernel.support.clip(target.policy(seen, steps.flatten()).unflatten(0, steps.shape))


def capped(vectors: Tensor, units: Tensor, multiple: float) -> Tensor:
    """Each vector, shortened to at most `multiple` times the mean length. Lengths are of `vectors * units`."""
    sizes = (vectors * units).norm(dim=-1, keepdim=True)
    return vectors * (multiple * sizes.mean() / sizes.clamp(min=torch.finfo(sizes.dtype).tiny)).clamp(max=1)
