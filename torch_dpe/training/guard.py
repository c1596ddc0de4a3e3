"""The guard against leaving the data: a trust region for each round, and a pull toward the cloned policy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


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
