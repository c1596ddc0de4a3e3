"""The measured errors of an estimate. They keep their signs, so that what two estimates share cancels between them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from scipy.special import chdtri
from torch import Tensor

from .estimates import Estimate
from .evidence import Evidence, standard_error


@dataclass(frozen=True)
class Uncertainty:
    """For R repeats of the cross-fitting, on E independent units, along D directions."""

    scores: Tensor  # [R, E, D]
    folds: Tensor  # [R, E]
    gaps: dict[str, Tensor] = field(default_factory=dict)  # each [n, D], whose norm is one kind of error

    @staticmethod
    def of(repeats: Sequence[Evidence]) -> Uncertainty:
        gaps = [x.scores.gaps | {"smoothing": x.bias[None]} for x in repeats]
        return Uncertainty(
            torch.stack([x.scores.total for x in repeats]),
            torch.stack([x.scores.folds for x in repeats]),
            {name: torch.stack([x[name] for x in gaps]).mean(0) for name in gaps[0]},
        )

    def __sub__(self, other: Uncertainty) -> Uncertainty:
        gaps = {name: self.gaps.get(name, 0) - other.gaps.get(name, 0) for name in self.gaps | other.gaps}
        folds = max(self.folds, other.folds, key=len)
        return Uncertainty(self.scores - other.scores, folds, gaps)  # type: ignore[arg-type]

    @property
    def mean(self) -> Tensor:
        return self.scores.mean((0, 1))

    @property
    def stderr(self) -> Tensor:
        return standard_error(self.scores.mean(0))

    @property
    def parts(self) -> dict[str, Tensor]:
        """Each error [D] that the spread of the scores leaves out, as a standard deviation."""
        means = self.scores.mean(1)
        excess = torch.stack([excess_variance(*x) for x in zip(self.scores, self.folds, strict=True)])
        return {name: gap.norm(dim=0) for name, gap in self.gaps.items()} | {
            "folds": excess.mean(0).clamp(min=0).sqrt(),
            "repeats": standard_error(means) if len(means) > 1 else torch.zeros_like(means[0]),
        }

    @property
    def systematic(self) -> Tensor:
        return torch.stack(list(self.parts.values())).norm(dim=0)


def excess_variance(scores: Tensor, folds: Tensor) -> Tensor:
    """The variance [D] between the folds' estimates, less what sampling noise would give 19 times in 20."""
    each = [scores[folds == k] for k in folds.unique()]
    if len(each) < 2 or min(map(len, each)) < 2:
        return scores.new_zeros(scores.shape[1])
    noise = torch.stack([standard_error(fold) ** 2 for fold in each]).mean(0)
    return torch.stack([fold.mean(0) for fold in each]).var(0) - noise * chdtri(len(each) - 1, 0.05) / (len(each) - 1)


def infer_estimate(errors: Uncertainty, value: float | None = None, reliable: bool = True) -> Estimate:
    """A `value` that is not the scores' mean is uncertain by the gap, too."""
    mean = float(errors.mean)
    value = mean if value is None else value
    return Estimate(
        value=value,
        stderr=float(errors.stderr),
        systematic=math.hypot(errors.systematic, value - mean),
        episodes=errors.scores.shape[1],
        reliable=reliable,
    )
