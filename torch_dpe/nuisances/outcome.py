"""q where every episode is one step: a regression of the reward, which no policy changes."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..networks.regression import Regression
from ..networks.supervised import Plan
from ..problem.pool import Pool


class Outcome(nn.Module):
    def __init__(self, pool: Pool, width: int) -> None:
        super().__init__()
        self.pool, rows = pool, pool.rows
        inputs, rewards = pool.inputs(rows.observations, rows.actions, rows.steps), rows.rewards[:, None]
        known = torch.ones_like(rewards, dtype=torch.bool)
        self.regression = Regression(inputs, rewards, known, pool.split("outcome"), [width, width], 0)

    def fit(self, plan: Plan) -> None:
        self.regression.fit(lambda rows, errors, *_: errors.square().mean((1, 2)), plan, self.pool.workers)


@dataclass(frozen=True)
class FoldOutcome:
    """One fold's regression, as a QFunction."""

    outcome: Outcome
    k: int

    def __call__(self, observations: Tensor, actions: Tensor, steps: Tensor) -> Tensor:
        return self.outcome.regression(self.outcome.pool.inputs(observations, actions, steps), self.k)[0][:, 0]
