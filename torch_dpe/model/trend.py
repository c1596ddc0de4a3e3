"""The linear part of the one-step model, which is the part that carries on beyond the logs."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from ..networks.ensemble import EnsembleMLP
from ..networks.tensors import spread

_NEARLY_LINEAR = 0.35  # the share of an output's spread that a plane may leave


def plane(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """For standardised x [N, I], the slopes [I, O] of standardised y, and the share of its spread that they leave.

    An output that is far from linear gets no slopes.
    """
    x, y = x.double(), y.double()
    if len(x) < 10 * x.shape[1]:
        return x.new_zeros(x.shape[1], y.shape[1]), y.new_ones(1, y.shape[1])
    x, y = x - x.mean(0), (y - y.mean(0)) / spread(y)
    slopes = torch.linalg.solve(x.T @ x + 1e-6 * len(x) * torch.eye(x.shape[1]).to(x), x.T @ y)
    left = (y - x @ slopes).square().mean(0, keepdim=True).sqrt()
    return slopes.where(left < _NEARLY_LINEAR, 0), left.clamp(min=1e-3).where(left < _NEARLY_LINEAR, 1)


class Trend(nn.Module):
    """For each fold, a plane for each output that is nearly linear, as the change of a position is in a velocity.

    Beyond the logged range of an input the plane goes on, while the network sees the edge of that range.
    """

    slopes: Tensor
    left: Tensor
    edges: Tensor

    def __init__(
        self, network: EnsembleMLP, inputs: Tensor, outputs: Tensor, moved: Tensor, members: list[Tensor]
    ) -> None:
        """The planes are fitted on the rows that `moved` to a logged successor."""
        super().__init__()
        rows = [m[moved[m]] for m in members]
        planes = [plane(network.standardize(inputs[m], k), outputs[m]) for k, m in enumerate(rows)]
        for name, parts in zip(("slopes", "left"), zip(*planes, strict=True), strict=True):
            self.register_buffer(name, torch.stack(parts).to(inputs))
        self.register_buffer("edges", torch.stack([torch.stack(inputs[m].aminmax(dim=0))[:, None] for m in members]))

    def within(self, inputs: Tensor, members: Any) -> Tensor:
        return inputs.clamp(*self.edges[members].unbind(-3))

    def add(self, standardized: Tensor, mean: Tensor, log_variance: Tensor, members: Any) -> tuple[Tensor, Tensor]:
        """A Gaussian for what the planes leave, as one for the whole output."""
        left = self.left[members]
        return standardized @ self.slopes[members] + left * mean, log_variance + 2 * left.log()
