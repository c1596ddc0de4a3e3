"""Limits on the costs, and the prices by which an actor keeps them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError, unknown
from ..estimation.diagnostics import setting_of
from ..problem.problem import Problem
from ..settings import thresholds

LOGS = "logs"  # as a limit: the logging policy's own cost


def limited_outcomes(problem: Problem, limits: Mapping[str, Any]) -> list[int]:
    """Each limited cost's place among the outcomes."""
    names = problem.data.cost_names
    for name, limit in limits.items():
        if not names:
            raise InputError(f"limits names {name!r}, but the data have no costs. Load them with costs=[{name!r}].")
        if name not in names:
            raise unknown("cost", name, names)
        if limit != LOGS and limit < (least := setting_of(problem, 1 + names.index(name)).attainable[0]):
            units = problem.estimand.in_words().replace("reward", "cost")
            raise InputError(
                f"No policy within the logs can keep {name} to {limit:g}: the lowest logged {name} at every step "
                f"would add up to {least:.4g}. The limit is on {units}."
            )
    return [1 + names.index(name) for name in limits]


class Prices(nn.Module):
    """What a unit of each limited cost is worth in reward: the multipliers of an augmented Lagrangian.

    They follow the cost that the gradient predicts for the actor as it steps, so they do not swing from round to round.
    """

    prices: Tensor

    def __init__(self, count: int) -> None:
        super().__init__()
        self.register_buffer("prices", torch.zeros(count, dtype=torch.float64))

    @property
    def mix(self) -> Tensor:
        """The weight of the reward and of each cost, [O]."""
        return torch.cat([self.prices.new_ones(1), -self.prices])

    def begin(self, slopes: Tensor, trust: float, doubt: float) -> float:
        """From each row's slopes [n, A, O] for a step of one deviation, the force: the mean pull on an action."""
        sizes = slopes.norm(dim=1).sum(0).cpu()
        force = max(float((slopes @ self.mix.to(slopes)).norm(dim=1).sum()), doubt, float(self.prices @ sizes[1:]) / 4)
        # The price at which a cost's own pull equals the force moves that cost by about trust times its size.
        self.stiffness = force / (min(trust, 1) * sizes[1:].square()).clamp(min=1e-300)
        self.most = thresholds.HIGHEST_PRICE * max(float(sizes[0]), doubt) / sizes[1:].clamp(min=1e-300)
        return force

    def forward(self, excess: Tensor) -> Tensor:
        """The mix for one step, where the costs would be over their limits by `excess` [C]."""
        if not len(excess):
            return self.mix
        now = (self.prices + self.stiffness * excess.cpu()).clamp(min=0).minimum(self.most)
        self.prices = self.prices.lerp(now, thresholds.PRICE_RATE)
        return torch.cat([now.new_ones(1), -now])
