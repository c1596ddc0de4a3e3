"""The value's slope in each action of a roll-out, by back-propagation through the one-step model."""

from __future__ import annotations

import torch
from torch import Tensor

from ..data.transitions import Transitions
from ..errors import InputError
from ..networks.fitted import ALL
from ..networks.tensors import capped, spread
from ..policies.wrapping import Policy
from ..problem.target import Target
from ..settings import budgets
from .columns import Columns
from .outcomes import Outcomes
from .rollouts import Critic, Rollouts, Step, roll


@torch.enable_grad()
def action_slopes(
    step: Step, model: Outcomes, q: Critic, target: Target, path: Rollouts, outcome: int, trace: float
) -> Tensor:
    """∂(r + γ G′)/∂a at each step of `path`, [T, K, n, A], where G is the λ-return under the model's `step`.

    One pass from the last step to the first carries G and its slope in the state, the costate.
    """
    columns, units, slopes = model.columns, model.regression.scaler.scale[..., : path.observations.shape[-1]], []
    worth, costate = torch.zeros_like(path.discounts[0]), torch.zeros_like(path.observations[0])
    changing = (path.observations[1:] != path.observations[:-1]).flatten(0, 2).any(0)
    coarse = [] if columns is None else (columns.coarse & changing[columns.discrete]).nonzero()[:, 0].tolist()
    for t in reversed(range(len(path.observations))):
        states, steps = path.observations[t].clone().requires_grad_(), path.steps[t]
        actions = target.each(differentiable, states, steps, ALL)
        value, nudge = q(states, actions, steps)[..., outcome], torch.zeros_like(actions, requires_grad=True)
        if t < len(path.discounts):
            taken = path.actions[t] + (actions - actions.detach()) + nudge
            after, outcomes, discount = step(states, taken, steps, path.uniform[t])
            onward = worth + (costate * (after - after.detach())).sum(-1)
            value = torch.lerp(value.to(worth), outcomes[..., outcome] + discount * onward, trace)
        costate, slope = torch.autograd.grad(value.sum() + 0 * nudge.sum(), [states, nudge], materialize_grads=True)
        if columns is not None and coarse:
            costate[..., columns.discrete[coarse]] = _secants(columns, coarse, q, target, states, steps)[
                ..., outcome
            ].to(costate)
        worth, costate = value.detach().to(worth), capped(costate, units, budgets.LARGEST_COSTATE)
        slopes.append(slope / trace)
    return torch.stack(slopes[:0:-1]).double().nan_to_num(0, 0, 0)


def differentiable(policy: Policy, states: Tensor, steps: Tensor) -> Tensor:
    """The policy's actions. Where it has no slope in the state, that slope counts as zero."""
    seen = states.clone()
    seen.register_hook(lambda slope: None if slope is None else slope.nan_to_num(0, 0, 0))
    try:
        return policy(seen, steps)
    except (RuntimeError, InputError):  # it passes the state through NumPy
        return policy.act(seen.detach(), steps)


@torch.no_grad()
def _secants(columns: Columns, chosen: list[int], q: Critic, target: Target, states: Tensor, steps: Tensor) -> Tensor:
    """v's slopes [K, n, C, O] from level to level of the `chosen` discrete columns.

    A network's own slope there means nothing, since no data lie between the levels, and it would compound over steps.
    """
    levels = torch.stack(columns.between(states)[:2], -1)[:, :, chosen]  # [K, n, C, 2]
    which = torch.arange(states.shape[-1], device=states.device) == columns.discrete[chosen][:, None, None]
    moved = levels[..., None].where(which, states[:, :, None, None]).flatten(1, 3)
    steps = steps.repeat_interleave(2 * len(chosen), 1)
    values = q(moved, target.each(Policy.act, moved, steps, ALL), steps).view(*levels.shape, -1)
    return values.diff(dim=-2)[..., 0, :] / levels.diff()


def slope_agreement(
    model: Outcomes, q: Critic, target: Target, rows: Transitions, generator: torch.Generator
) -> Tensor:
    """The correlation between the folds' slopes of the value, at the same logged steps. 0 if it is negative.

    It is near 1 where the model knows what an action does, and near 0 where small errors swamp that, as in a gait.
    """
    folds = model.pool.folds
    states, actions, steps = (x.expand(folds, *x.shape) for x in (rows.observations, rows.actions, rows.steps))
    with torch.no_grad():
        first = model.pool.support.clip(actions)
        path = roll(model.step, target, states, steps, budgets.AGREEMENT_LENGTH, generator, first)
    slopes = action_slopes(model.step, model, q, target, path, 0, budgets.TRACE)[0] * spread(rows.actions)
    units = torch.nn.functional.normalize(slopes.flatten(1), dim=1)
    return (units * units.roll(1, 0)).sum(1).mean().clamp(min=0)
