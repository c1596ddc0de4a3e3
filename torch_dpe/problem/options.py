"""The options that `evaluate`, `gradient`, `compare` and `MPGK` share."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypedDict

import numpy as np
import torch

from ..errors import InputError, unknown
from ..formulas.kernels import SHAPES
from ..formulas.scores import Estimator

RULES = ("auto", "bootstrap")


Bandwidth = str | float | Sequence[float] | torch.Tensor | np.ndarray
BehaviorPolicy = Callable[..., torch.distributions.Distribution] | str | None


class Keywords(TypedDict, total=False):
    """`Options` as keywords, for editors and type checkers."""

    gamma: float | None
    horizon: int | None
    estimator: str | Estimator | None
    smoothing: float | None
    bandwidth: Bandwidth
    kernel: str
    folds: int
    behavior: BehaviorPolicy
    nuisances: Any
    max_rows: int
    effort: float
    seed: int
    device: torch.device | str | None
    distributed: bool


@dataclass(frozen=True, kw_only=True)
class Options:
    gamma: float | None = None
    horizon: int | None = None
    estimator: str | Estimator | None = None
    smoothing: float | None = None
    bandwidth: Bandwidth = "auto"
    kernel: str = "gaussian"
    folds: int = 3
    behavior: BehaviorPolicy = None
    nuisances: Any = "neural"
    max_rows: int = 200_000
    effort: float = 1.0
    seed: int = 0
    device: torch.device | str | None = None
    distributed: bool = False

    @staticmethod
    def of(options: Mapping[str, Any]) -> Options:
        names = [field.name for field in fields(Options)]
        for name in sorted(options.keys() - names):
            raise unknown("option", name, names)
        return Options(**options)

    def __post_init__(self) -> None:
        if self.kernel not in SHAPES:
            raise unknown("kernel", self.kernel, SHAPES)
        if isinstance(self.bandwidth, str) and self.bandwidth not in RULES:
            raise unknown("bandwidth rule", self.bandwidth, RULES)
        for name, least in (("folds", 1), ("max_rows", 1), ("seed", 0)):
            if not (isinstance(value := getattr(self, name), numbers.Integral) and int(value) >= least):
                raise InputError(f"{name} is {value!r}. Give a whole number, {least} or more.")
        if not (isinstance(self.effort, numbers.Real) and 0 < float(self.effort) <= 100):
            raise InputError(f"effort is {self.effort!r}. Give a number above 0, up to 100. The default is 1.")
        if not (self.behavior is None or self.behavior == "fitted" or callable(self.behavior)):
            raise InputError(
                f"behavior is {self.behavior!r}. Give a function that returns a torch distribution, or 'fitted'."
            )
