"""The policy's gradient in the states that the one-step model says it visits.

The logs hold no outcomes there, so this part has no correction. Without it nothing trains the actor in the states that
its own improvements lead to.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn

from ..problem.pool import Pool
from ..problem.target import Target
from ..settings import budgets
from .caution import Caution
from .dynamics import Dynamics
from .rollouts import Critic, Rollouts, roll
from .slopes import action_slopes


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
        slopes = action_slopes(step, dynamics.columns, q, target, path)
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
