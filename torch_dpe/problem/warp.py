"""A scale on which doses that span orders of magnitude look like any others."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..settings import thresholds


@dataclass(frozen=True)
class Warp:
    """asinh((a − origin) / width) for the `bent` actions, which is a logarithm far from the origin. Each is [A]."""

    bent: Tensor
    origin: Tensor
    width: Tensor

    @staticmethod
    def of(actions: Tensor, inside: Tensor) -> Warp:
        """Bend an action if a Gaussian then fits much better, on its logged values [N, A] `inside` the bounds."""
        found = []
        for column, kept in zip(actions.double().T, inside.T, strict=True):
            origin, values, best = column.min(), column[kept].sort().values, (0.0, 0.0, 1.0)
            # A control that runs from well below zero, as a torque does, is no amount, however it leans to one end.
            amount = len(values.unique()) > thresholds.FEW_LEVELS and -origin < column.max() / 4
            for share in (0.02, 0.1, 0.3) if amount else ():
                if (width := values[int(share * len(values))] - origin) > 0:
                    slopes = torch.hypot(values - origin, width)
                    gain = (values.std() / ((values - origin) / width).asinh().std()).log() - slopes.log().mean()
                    best = max(best, (float(gain), float(origin), float(width)))
            found.append(best)
        gains, origins, widths = actions.new_tensor(found).T
        return Warp(gains > thresholds.WARP_GAIN, origins, widths)

    def __call__(self, actions: Tensor) -> Tensor:
        return ((actions - self.origin) / self.width).asinh().where(self.bent, actions) if self.bent.any() else actions

    def inverse(self, warped: Tensor) -> Tensor:
        return (self.origin + self.width * warped.where(self.bent, 0).sinh()).where(self.bent, warped)

    def log_slope(self, actions: Tensor) -> Tensor:
        return -torch.hypot(actions - self.origin, self.width).log() * self.bent
