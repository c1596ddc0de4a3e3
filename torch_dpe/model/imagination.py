"""The policy's gradient in the states that the one-step model says it visits.

The logs hold no outcomes there, so this part has no correction. Without it nothing trains the actor in the states that
its own improvements lead to.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn

from .. import budgets
from ..problem.pool import Pool
from ..problem.target import Target
from .caution import Caution
from .dynamics import Dynamics
from .rollouts import Critic, Rollouts, Step, differentiable_actions, roll


class Imagination(nn.Module):
    """Training's roll-outs. Most go on from where the last ones ended, and so reach the policy's long-run states."""

    observations: Tensor
    steps: Tensor
    alive: Tensor

    def __init__(self, pool: Pool) -> None:
        super().__init__()
        self.caution: Caution | None = None
        self.path: Rollouts | None = None  # the last roll-outs
        rows = pool.rows
        self.register_buffer(
            "observations", rows.observations.new_zeros(pool.folds, budgets.FRONTIER, rows.observations.shape[1])
        )
        self.register_buffer("steps", rows.steps.new_zeros(pool.folds, budgets.FRONTIER))
        self.register_buffer("alive", rows.observations.new_zeros(pool.folds, budgets.FRONTIER))

    def roll(
        self,
        dynamics: Dynamics,
        q: Critic,
        target: Target,
        observations: Tensor,
        steps: Tensor,
        length: int,
        generator: torch.Generator,
    ) -> Rollouts:
        step = partial(self.caution.step, dynamics, q, target, generator) if self.caution else dynamics.step
        self.path = roll(step, target, *self._mix(observations, steps, generator), length, generator)
        self._advance(self.path, target.estimand.gamma)
        return self.path

    def sample(
        self, dynamics: Dynamics, q: Critic, target: Target, count: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """States that the last roll-outs visited, their steps, and the value's slope in the action there."""
        assert self.path is not None
        path = self.path.first(budgets.SLOPE_ROLLOUTS)
        alive = replace(path, discounts=path.discounts / max(target.estimand.gamma, 1e-30)).visits()
        chosen = torch.multinomial(alive.flatten().double().cpu(), count, replacement=True, generator=generator)
        step = partial(self.caution.fenced_step, dynamics, q) if self.caution else dynamics.step
        slopes = action_slopes(step, q, target, path)
        observations, steps, slopes = (x.flatten(0, 2)[chosen] for x in (path.observations, path.steps, slopes))
        return observations, steps, slopes

    def _mix(self, observations: Tensor, steps: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Logged starts [K, n, S] and [K, n], with most replaced by ends whose episodes went on."""
        ends = torch.arange(steps.shape[1]) % budgets.FRONTIER
        chosen = torch.rand(steps.shape, generator=generator).to(self.alive) < budgets.GOES_ON * self.alive[:, ends]
        return self.observations[:, ends].where(chosen[..., None], observations), self.steps[:, ends].where(
            chosen, steps
        )

    def _advance(self, path: Rollouts, gamma: float) -> None:
        ends = torch.arange(budgets.FRONTIER) % path.steps.shape[-1]
        self.observations, self.steps = path.observations[-1][:, ends], path.steps[-1][:, ends]
        self.alive = (path.discounts / gamma).prod(0)[:, ends]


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
