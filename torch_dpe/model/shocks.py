"""The model's noise: what really happened on a similar logged row, in all columns at once.

Drawing whole residuals keeps what a fitted law would lose: shared shocks, skew, jumps and several modes.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..networks.sampling import take
from ..networks.screening import depends_on
from ..networks.tensors import spread
from ..settings import budgets


@dataclass(frozen=True)
class Shocks:
    """For each fold, some anchor rows, and the residuals of the rows whose forecasts are most like each anchor's."""

    scale: Tensor  # [K, 1, F], of the forecasts
    center: Tensor  # [K, 1, F]
    anchors: Tensor  # [K, C, F]
    residuals: Tensor  # [K, C, R, ·]

    @staticmethod
    def of(forecasts: list[Tensor], residuals: list[Tensor], centred: Tensor) -> Shocks:
        """From each fold's rows, in random order. The `centred` columns lose their mean, which the network has."""
        fewest = min(map(len, forecasts))
        # A few rows' own luck would bias every roll-out that passes near them, so all serve unless their shapes differ.
        pairs = zip(forecasts, (x[:, centred] for x in residuals), strict=True)
        alike = not any(depends_on(x, y, torch.ones_like(y)).any() for x, y in pairs)
        neighbours = (
            fewest if alike else min(fewest, max(budgets.FEWEST_SIMILAR_ROWS, fewest // budgets.NEIGHBOURHOODS))
        )
        folds = []
        for forecast, residual in zip(forecasts, residuals, strict=True):
            scale, center = spread(forecast)[None], forecast.mean(0, True)
            points = (forecast - center) / scale
            anchors = points[torch.arange(1 if alike else budgets.ANCHORS) % len(points)]
            similar = residual[torch.cdist(anchors, points).topk(neighbours, largest=False).indices]
            folds.append((scale, center, anchors, similar - similar.mean(1, True) * centred))
        return Shocks(*map(torch.stack, zip(*folds, strict=True)))

    def draw(self, forecasts: Tensor, uniform: Tensor, folds: slice) -> Tensor:
        """One residual for each forecast [..., F], picked by `uniform`, which may have a leading axis of draws."""
        anchors, residuals = self.anchors[folds], self.residuals[folds]
        points = (forecasts.detach() - self.center[folds]) / self.scale[folds]
        nearest = (anchors.square().sum(-1).unsqueeze(-2) - 2 * points @ anchors.mT).argmin(-1)
        count = residuals.shape[-2]
        chosen = nearest * count + (uniform * count).long().clamp(max=count - 1)
        chosen = chosen + (torch.arange(len(residuals)) * anchors.shape[1] * count).to(chosen)[:, None]
        return take(residuals.flatten(0, -2), chosen)
