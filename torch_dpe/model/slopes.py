"""The value's slope in each action of a roll-out, by back-propagation through the one-step model."""

from __future__ import annotations

import torch
from torch import Tensor

from ..problem.target import Target
from ..settings import budgets
from .columns import Columns
from .rollouts import Critic, Rollouts, Step, differentiable_actions


@torch.enable_grad()
def action_slopes(
    step: Step, columns: Columns, q: Critic, target: Target, path: Rollouts, trace: float = budgets.TRACE
) -> Tensor:
    """∂(r + γ G′)/∂a at each step of `path`, [T, K, n, A], where G is the λ-return under the model's `step`.

    One pass from the last step to the first carries G and its slope in the state, the costate.
    """
    units, slopes = q.network.scale[..., : path.observations.shape[-1]], []
    worth, costate = torch.zeros_like(path.rewards[0]), torch.zeros_like(path.observations[0])
    changing = (path.observations[1:] != path.observations[:-1]).flatten(0, 2).any(0)
    coarse = (columns.coarse & changing[columns.discrete]).nonzero()[:, 0]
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
        if len(coarse):
            costate[..., columns.discrete[coarse]] = _secants(columns, coarse, q, target, path.observations[t], steps)
        worth, costate = value.detach(), capped(costate, units, budgets.LARGEST_COSTATE)
        slopes.append(slope / trace)
    return torch.stack(slopes[:0:-1])


@torch.no_grad()
def _secants(columns: Columns, chosen: Tensor, q: Critic, target: Target, states: Tensor, steps: Tensor) -> Tensor:
    """v's slopes [K, n, C] from level to level of the `chosen` discrete columns.

    A network's own slope there means nothing, since no data lie between the levels, and it would compound over steps.
    """
    levels = torch.stack(columns.between(states)[:2], -1)[:, :, chosen]  # [K, n, C, 2]
    which = torch.arange(states.shape[-1], device=states.device) == columns.discrete[chosen, None, None]
    moved = levels[..., None].where(which, states[:, :, None, None]).flatten(1, 3)
    steps = steps.repeat_interleave(2 * len(chosen), 1)
    actions = target.actions(moved.flatten(0, 1), steps.flatten()).unflatten(0, steps.shape)
    return (q(q.pool.inputs(moved, actions, steps)).view_as(levels).diff() / levels.diff())[..., 0]


def capped(vectors: Tensor, units: Tensor, multiple: float) -> Tensor:
    """Each vector, shortened to at most `multiple` times the mean length. Lengths are of `vectors * units`."""
    sizes = (vectors * units).norm(dim=-1, keepdim=True)
    return vectors * (multiple * sizes.mean() / sizes.clamp(min=torch.finfo(sizes.dtype).tiny)).clamp(max=1)
