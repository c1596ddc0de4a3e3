"""What is computed. Nothing else switches an estimate's behaviour."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..errors import InputError, unknown
from ..formulas.scores import FAMILY, Estimator


@dataclass(frozen=True)
class Method:
    name: str  # the estimator's, or "custom"
    estimator: Estimator
    calibrated: bool  # only the defaults are; every other member keeps the paper's weights
    reach: float = 1.0
    imagined: float = 0.0
    caution: float = 0.0

    def __post_init__(self) -> None:
        for name, most in (("reach", 1), ("imagined", 10), ("caution", 2)):
            if not (isinstance(value := getattr(self, name), int | float) and 0 <= value <= most):
                raise InputError(f"{name} is {value!r}. Give a number from 0 to {most}.")
        if self.reach < 1 and self.estimator.weights == "cumulative":
            raise InputError("Cumulative weights start from an episode's first step. Leave reach at 1, or use mpg.")

    @staticmethod
    def of(estimator: str | Estimator | None, smoothing: float | None, *, gradient: bool) -> Method:
        named, default = {names[gradient]: parts for names, parts in FAMILY.items()}, "mpg" if gradient else "mdr"
        estimator = estimator or default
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
        if smoothing is not None:
            estimator = replace(estimator, smoothing=smoothing)
        name = next((name for name, parts in named.items() if parts == estimator), "custom")
        return Method(name, estimator, name == default)
