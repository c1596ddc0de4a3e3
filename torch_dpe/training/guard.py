"""The guard against leaving the data: a trust region for each round, and a pull toward the cloned policy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Guard:
    """A penalty in action space, where distances are in standard deviations of the logs' exploration.

    A state whose gradient has the average size moves by `trust` in a round, and settles 1 / `pull` from the clone.
    """

    clone: Callable[[Tensor], Tensor]
    noise: Tensor  # [A]
    force: float  # that average size
    trust: float
    pull: float

    def __call__(self, observations: Tensor, actions: Tensor, before: Tensor) -> Tensor:
        with torch.no_grad():
            cloned = self.clone(observations.float())
        moved, strayed = (((actions - x) / self.noise).square().sum(-1) for x in (before, cloned))
        return self.force * (moved / self.trust + self.pull * strayed) / 2


class Pace(nn.Module):
    """The share of the trust region in use. Its steps have one size however near the optimum is, so they would leap to
    and fro across it. As in Kesten's rule, the share falls whenever the new gradient opposes the last round's move.
    """

    share: Tensor
    before: Tensor

    def __init__(self, parameters: Tensor) -> None:
        super().__init__()
        self.register_buffer("share", torch.ones((), dtype=torch.float64))
        self.register_buffer("before", parameters.detach().clone())

    def forward(self, parameters: Tensor, ascent: Tensor) -> float:
        """Call it before each round, with flat parameters and the gradient there."""
        overshot = ascent @ (parameters.detach() - self.before) < 0
        self.share, self.before = (self.share * (0.5 if overshot else 1.25)).clamp(max=1), parameters.detach().clone()
        return float(self.share)
