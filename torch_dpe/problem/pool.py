"""Some episodes' rows, dealt into folds."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..data.transitions import Estimand, Transitions
from ..formulas.kernels import Support
from ..networks.sampling import seeded
from ..runtime.workers import Workers
from ..settings import budgets
from .warp import Warp

T = TypeVar("T")
_ONCE = threading.RLock()  # not a field, since a lock cannot be copied


@dataclass(frozen=True)
class Pool:
    """Rows that nuisances are fitted on or that are scored together, and the fold that holds each one out."""

    rows: Transitions
    fold: Tensor  # [N]; −1 on rows that every fold trains on and none scores
    folds: int
    estimand: Estimand
    support: Support
    warp: Warp
    workers: Workers
    seed: int
    starts_anywhere: bool = False  # whether the value is the mean over all the logged states as starts
    in_sample: bool = False  # whether the folds are scored on rows that they trained on
    _memo: dict[Any, Any] = field(default_factory=dict, init=False, compare=False)

    @property
    def starts(self) -> Tensor:
        """Which rows the policy starts from."""
        return self.rows.usable if self.starts_anywhere else self.rows.first

    @cached_property
    def sequential(self) -> bool:
        return bool(self.rows.discounts.any())

    @cached_property
    def scored(self) -> Transitions:
        return self.rows if self.fold.min() >= 0 else self.rows[self.fold >= 0]

    @property
    def parallel(self) -> bool:
        """Whether jobs on these rows gain from more cores. Workers must keep their all-reduces in one order."""
        return self.fold.is_cpu and self.workers.size == 1 and len(self.rows) >= budgets.THREADED_ROWS

    def trains(self, k: int) -> Tensor:
        """Which rows fold k's nuisances may see. With one fold nothing is held out."""
        return (self.fold != k) | (self.folds == 1 or self.in_sample)

    def members(self, allowed: Tensor | None = None) -> list[Tensor]:
        """For each fold, the numbers of its usable training rows."""
        allowed = self.rows.usable if allowed is None else allowed
        return [(self.trains(k) & allowed).nonzero()[:, 0] for k in range(self.folds)]

    def generator(self, *purpose: object) -> torch.Generator:
        return seeded(self.seed, *purpose)

    def once(self, key: Any, compute: Callable[[], T]) -> T:
        """For what no policy changes on these rows. A second thread waits for the first one's result."""
        with nullcontext() if key in self._memo else _ONCE:
            if key not in self._memo:
                self._memo[key] = compute()
        return self._memo[key]

    def inputs(self, observations: Tensor, actions: Tensor | None, steps: Tensor) -> Tensor:
        """A network's input: the state, the clipped action if any, and in a finite horizon the clock."""
        parts = [observations] if actions is None else [observations, self.warp(self.support.clip(actions))]
        if (horizon := self.estimand.horizon or 1) > 1:
            # The reciprocals set the first and last few steps apart, where q and w change fastest.
            t = steps[..., None].clamp(max=horizon - 1).to(observations.dtype)
            parts += [t / horizon, (1 + t).reciprocal(), (horizon - t).reciprocal()]
        return torch.cat(parts, -1)
