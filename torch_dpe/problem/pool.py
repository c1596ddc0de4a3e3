"""The rows that nuisances are fitted on, dealt into folds."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.transitions import Estimand, Transitions
from ..formulas.kernels import Support
from ..networks.sampling import Split, seeded
from ..runtime.cores import repays
from ..runtime.workers import Workers


@dataclass(frozen=True)
class Pool:
    """The rows that nuisances are fitted on, and the fold that holds each one out."""

    rows: Transitions
    fold: Tensor  # [N]; −1 on rows that every fold trains on and none scores
    folds: int
    estimand: Estimand
    support: Support
    workers: Workers
    seed: int
    starts_anywhere: bool = False  # whether the value is the mean over all the logged states as starts

    @property
    def starts(self) -> Tensor:
        """Which rows the policy starts from."""
        return self.rows.usable if self.starts_anywhere else self.rows.first

    @property
    def scored(self) -> Tensor:
        """Which rows are scored."""
        return self.rows.usable & (self.fold >= 0)

    @property
    def parallel(self) -> bool:
        """Whether jobs on these rows gain from more cores. Workers must keep their all-reduces in one order."""
        return self.fold.is_cpu and self.workers.size == 1 and repays(len(self.rows))

    def trains(self, k: int) -> Tensor:
        """Which rows fold k's nuisances may see. With one fold nothing is held out."""
        return (self.fold != k) | (self.folds == 1)

    def members(self, allowed: Tensor | None = None) -> list[Tensor]:
        """For each fold, the numbers of its usable training rows."""
        allowed = self.rows.usable if allowed is None else allowed
        return [(self.trains(k) & allowed).nonzero()[:, 0] for k in range(self.folds)]

    def split(self, purpose: str) -> Split:
        return Split.of(self.members(), (self.seed, purpose))

    def generator(self, *purpose: object) -> torch.Generator:
        return seeded(self.seed, *purpose)

    def inputs(self, observations: Tensor, actions: Tensor | None, steps: Tensor) -> Tensor:
        """A network's input: the state, the clipped action if any, and in a finite horizon the clock."""
        parts = [observations] if actions is None else [observations, self.support.clip(actions)]
        if (horizon := self.estimand.horizon or 1) > 1:
            # The reciprocals set the first and last few steps apart, where q and w change fastest.
            t = steps[..., None].clamp(max=horizon - 1).to(observations.dtype)
            parts += [t / horizon, 1 / (1 + t), 1 / (horizon - t)]
        return torch.cat(parts, -1)
