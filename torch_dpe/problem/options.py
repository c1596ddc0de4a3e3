"""The options that `evaluate`, `gradient`, `compare` and `MPGK` share."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypedDict

import numpy as np
import torch

from ..errors import InputError, unknown
from ..formulas.kernels import SHAPES
from ..formulas.scores import FAMILY, Estimator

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
        if not (self.behavior is None or self.behavior == "fitted" or callable(self.behavior)):
            raise InputError(
                f"behavior is {self.behavior!r}. Give a function that returns a torch distribution, or 'fitted'."
            )

    def resolve(self, *, gradient: bool) -> tuple[str, Estimator]:
        """The estimator's name and its parts."""
        named = {names[gradient]: estimator for names, estimator in FAMILY.items()}
        estimator = self.estimator or ("mpg" if gradient else "mdr")
        if isinstance(estimator, str):
            for names in FAMILY:
                if estimator.lower() == names[not gradient]:
                    kinds = ("value", "gradient")
                    raise InputError(
                        f"{estimator!r} estimates a {kinds[not gradient]}. "
                        f"For its {kinds[gradient]}, use {names[gradient]!r}."
                    )
            if estimator.lower() not in named:
                raise unknown("estimator", estimator, named)
            estimator = named[estimator.lower()]
        if self.smoothing is not None:
            estimator = replace(estimator, smoothing=self.smoothing)
        return next((name for name, parts in named.items() if parts == estimator), "custom"), estimator
