"""Roll-outs of a policy in the one-step model."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from ..networks.sampling import evenly
from ..problem.pool import Pool
from ..problem.target import Target
from ..runtime.cores import stop_if_cancelled
from ..settings import budgets
from ..settings.effort import Effort
from .outcomes import Move

Step = Callable[[Tensor, Tensor, Tensor, Tensor], Move]  # as `Dynamics.step`
Critic = Callable[..., Tensor]  # (observations, actions, steps, folds) to q for each outcome, [K, n, O]


@dataclass(frozen=True)
class Rollouts:
    """Roll-outs of T steps from n states, for each of K folds."""

    observations: Tensor  # [T + 1, K, n, S]
    actions: Tensor  # [T + 1, K, n, A]
    steps: Tensor  # [T + 1, K, n]
    uniform: Tensor  # [T, K, n], which picked each step's noise
    outcomes: Tensor  # [T, K, n, O]
    discounts: Tensor  # [T, K, n]: γ times the chance that the episode goes on

    def at(self, t: int | slice) -> tuple[Tensor, Tensor, Tensor]:
        return self.observations[t], self.actions[t], self.steps[t]

    def jumps(self) -> tuple[Tensor, Tensor]:
        """From each step to the path's end: the discounted outcomes, and the discount on what follows."""
        sums, discounts = self.outcomes.to(torch.float64, copy=True), self.discounts.to(torch.float64, copy=True)
        for t in reversed(range(len(sums) - 1)):
            sums[t] += discounts[t, ..., None] * sums[t + 1]
            discounts[t] *= discounts[t + 1]
        return sums, discounts

    def first(self, count: int) -> Rollouts:
        """That many of each fold's roll-outs."""
        return Rollouts(*(getattr(self, column.name)[:, :, :count] for column in fields(self)))

    def visits(self) -> Tensor:
        """The discounted chance of reaching each step, [T, K, n]."""
        return torch.cat([torch.ones_like(self.discounts[:1]), self.discounts[:-1]]).cumprod(0)

    def alive(self, gamma: float) -> Tensor:
        """The same without the discount."""
        return replace(self, discounts=self.discounts / max(gamma, 1e-30)).visits()


def roll(
    step: Step,
    target: Target,
    observations: Tensor,
    steps: Tensor,
    length: int,
    generator: torch.Generator,
    first: Tensor | None = None,
) -> Rollouts:
    """Follow the target from observations [K, n, S] at steps [K, n], after the `first` actions if they are given."""
    first = target.sample(observations, steps, generator) if first is None else first
    visited, moves = [(observations, first, steps)], []
    for _ in range(length):
        stop_if_cancelled()
        uniform = torch.rand(steps.shape, generator=generator).to(observations)
        observations, outcomes, discount = step(*visited[-1], uniform)
        steps = target.estimand.after(steps)
        visited.append((observations, target.sample(observations, steps, generator), steps))
        moves.append((uniform, outcomes, discount))
    return Rollouts(*map(torch.stack, zip(*visited, strict=True)), *map(torch.stack, zip(*moves, strict=True)))


def from_the_starts(step: Step, target: Target, pool: Pool, effort: Effort, reach: float) -> tuple[Rollouts, Tensor]:
    """Whole episodes from each fold's training starts, and the number of the logged episode behind each, [K, n].

    A gradient of short `reach` needs them only for its reports, so q takes over sooner.
    """
    rows, gamma = pool.rows, pool.estimand.gamma
    faded = math.ceil(math.log(budgets.ROLLED_TAIL, gamma)) if 0 < gamma < 1 else math.inf
    longest = budgets.LONGEST_ROLLOUT if reach == 1 else budgets.BRIEF_ROLLOUT
    length = int(min(pool.estimand.horizon or math.inf, faded, longest)) if pool.sequential else 1
    count = effort.rollouts(length, len(rows))
    starts = torch.stack([x[evenly(rows.weights[x], count)] for x in pool.members(pool.starts)])
    return roll(
        step, target, rows.observations[starts], rows.steps[starts], length, pool.generator("roll")
    ), rows.episodes[starts]
