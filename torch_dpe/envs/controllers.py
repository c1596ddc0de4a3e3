"""Small controllers for three gymnasium tasks, to make logs with. scripts/benchmark/search.py trained them."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from . import controller_weights as weights


def features(observations: Tensor, quadratic: bool) -> Tensor:
    """The observations, followed by their pairwise products if `quadratic`."""
    if not quadratic:
        return observations
    size = observations.shape[-1]
    first, second = torch.triu_indices(size, size)
    return torch.cat([observations, observations[..., first] * observations[..., second]], -1)


class Controller(nn.Module):
    """Linear in the features, clipped to ±1, then multiplied by `strength`."""

    def __init__(self, rows: Sequence[Sequence[float]], strength: float, *, quadratic: bool = False) -> None:
        super().__init__()
        self.weights, self.strength, self.quadratic = nn.Parameter(torch.tensor(rows)), strength, quadratic

    def forward(self, observations: Tensor) -> Tensor:
        linear = features(observations, self.quadratic) @ self.weights[:-1] + self.weights[-1]
        return self.strength * linear.clamp(-1, 1)


# Weakened, so that their logs leave room to improve. The full strengths are 2, 1 and 1.
pendulum = Controller(weights.PENDULUM, 0.6, quadratic=True)
hopper = Controller(weights.HOPPER, 0.75)
halfcheetah = Controller(weights.HALFCHEETAH, 0.6)
