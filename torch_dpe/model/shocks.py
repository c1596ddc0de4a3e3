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
    alike: Tensor  # [K, 1]: whether any row will do, whatever its anchor

    @staticmethod
    def of(forecasts: list[Tensor], residuals: list[Tensor], centred: Tensor) -> Shocks:
        """From each fold's rows, in random order. The `centred` columns lose their mean, which the network has."""
        fewest = min(map(len, forecasts))
        size = min(fewest, max(budgets.FEWEST_SIMILAR_ROWS, fewest // budgets.NEIGHBOURHOODS))
        folds = []
        for forecast, residual in zip(forecasts, residuals, strict=True):
            scale, center, shapes = spread(forecast)[None], forecast.mean(0, True), residual[:, centred]
            points = (forecast - center) / scale
            anchors = points[torch.arange(budgets.ANCHORS) % len(points)]
            # A few rows' own luck would bias every roll-out near them, so all serve unless their shapes differ.
            if alike := ~depends_on(forecast, shapes, torch.ones_like(shapes)).any():
                similar = residual[torch.arange(len(anchors) * size).view(-1, size) % len(residual)]
            else:
                similar = residual[torch.cdist(anchors, points).topk(size, largest=False).indices]
            mean = similar.mean((0, 1) if alike else 1, True)
            folds.append((scale, center, anchors, similar - mean * centred, alike[None]))
        return Shocks(*map(torch.stack, zip(*folds, strict=True)))

    def draw(self, forecasts: Tensor, uniform: Tensor, folds: slice) -> Tensor:
        """One residual for each forecast [..., F], picked by `uniform`, which may have a leading axis of draws."""
        anchors, residuals, alike = self.anchors[folds], self.residuals[folds], self.alike[folds]
        groups, size = residuals.shape[1:3]
        chosen = (uniform * groups * size).long().clamp(max=groups * size - 1)
        if not alike.all():
            points = (forecasts.detach() - self.center[folds]) / self.scale[folds]
            nearest = (anchors.square().sum(-1).unsqueeze(-2) - 2 * points @ anchors.mT).argmin(-1)
            chosen = chosen.where(alike, nearest * size + chosen // groups)
        chosen = chosen + (torch.arange(len(residuals)) * groups * size).to(chosen)[:, None]
        return take(residuals.flatten(0, -2), chosen)
