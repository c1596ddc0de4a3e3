"""A harsher one-step model for training, so that the actor does not come to rely on the model's mistakes."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..settings import thresholds
from .coverage import STATE, coverage_of
from .dynamics import Dynamics
from .outcomes import Move


class Caution:
    """Disturbs each step by the model's own misfit, and ends what leaves the logs."""

    def __init__(self, model: Dynamics, size: float) -> None:
        self.model, self.size, pool = model, size, model.pool
        rows, members = pool.rows, pool.members()
        sums = rows.sums_to_go()
        self.worst = torch.stack([torch.cat([sums[x, :1].amin(0), sums[x, 1:].amax(0)])[None] for x in members])
        self.range, coverage = rows.outcome_range(pool.estimand), coverage_of(model.usual, model)
        # An actor presses on its fence, so that must end where a verdict's doubt begins.
        self.coverage = replace(coverage, edges=coverage.edges / (1 + thresholds.EDGE_WIDTH))

    def step(self, observations: Tensor, actions: Tensor, steps: Tensor, uniform: Tensor) -> Move:
        """A step outside the logs is the last, and earns the lowest logged return and the highest logged costs."""
        successors, outcomes, discounts = self.model.step(observations, actions, steps, uniform, misfit=self.size)
        lost = (self.size * self.coverage.leaves(observations, actions, steps)[..., STATE:].amax(-1)).clamp(max=1)
        worst = self.worst.clamp(*self.range[:, None, None] * self.model.pool.estimand.remaining(steps)[..., None])
        return successors, outcomes.lerp(worst.to(outcomes), lost[..., None].to(outcomes)), discounts * (1 - lost)
