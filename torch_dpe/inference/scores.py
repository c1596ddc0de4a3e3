"""What inference works from: a score for each independent unit, and the errors that were measured on the way."""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from scipy.special import chdtri
from torch import Tensor

LEAVING = "leaving"  # the one gap that has no sign


@dataclass(frozen=True)
class Scores:
    """For E episodes or groups, and D outcomes or directions.

    The errors keep their signs, so that what two estimates share cancels between them.
    """

    total: Tensor  # [E, D]: φ, or its derivative
    folds: Tensor  # [E]
    gaps: dict[str, Tensor] = field(default_factory=dict)  # each [D]

    def __sub__(self, other: Scores) -> Scores:
        zero = self.total.new_zeros(self.total.shape[1])
        gaps = {name: self.gaps.get(name, zero) - other.gaps.get(name, zero) for name in self.gaps | other.gaps}
        if other is not self:  # two policies may leave the logs for quite different fates
            gaps[LEAVING] = self.gaps.get(LEAVING, zero) + other.gaps.get(LEAVING, zero)
            gaps["rounding"] = torch.finfo(torch.float32).eps * self.total.abs().mean(0)
        return Scores(self.total - other.total, self.folds, gaps)

    def column(self, at: int | slice) -> Scores:
        at = slice(at, at + 1) if isinstance(at, int) else at
        return Scores(self.total[:, at], self.folds, {name: x[at] for name, x in self.gaps.items()})

    @property
    def mean(self) -> Tensor:
        return self.total.mean(0)

    @property
    def stderr(self) -> Tensor:
        return standard_error(self.total)

    @property
    def parts(self) -> dict[str, Tensor]:
        """Each error [D] that the spread of the scores leaves out, as a standard deviation."""
        between = (excess_variance(self.total, self.folds).clamp(min=0) / len(self.folds.unique())).sqrt()
        return {name: gap.abs() for name, gap in self.gaps.items()} | {"folds": between}

    @property
    def systematic(self) -> Tensor:
        return torch.stack(list(self.parts.values())).norm(dim=0)


def effective_size(weights: Tensor) -> float:
    """(Σw)² / Σw²."""
    return float(weights.sum() ** 2 / (weights**2).sum().clamp(min=1e-300))


def standard_error(scores: Tensor) -> Tensor:
    return scores.std(0) / len(scores) ** 0.5


def signal_share(size: Tensor, noise: Tensor) -> float:
    """The share of a squared `size` that `noise` does not explain (James and Stein)."""
    return float((1 - noise / size.clamp(min=1e-300)).clamp(min=0))


def signal_in_the_mean(scores: Tensor, variances: float) -> float:
    """That share of the mean of scores [E, D], beyond so many of its sampling variances."""
    return signal_share(scores.mean(0).square().sum(), variances * standard_error(scores).square().sum())


def toward_the_model(scores: Scores, modelled: Tensor) -> Scores:
    """The scores, weighed against those of the model alone [E, D].

    Over many steps the correction is mostly the successors' noise, which the model averages out. Its own error is taken
    to be as large as that noise, plus the correction itself. So it gets half of the weight at most, and none when the
    logs plainly disagree. The mean and the spread are those of the posterior.
    """
    correction = scores.total - modelled
    mean, noise = correction.mean(0), standard_error(correction).square()
    share = 1 - noise / (mean.square() + 2 * noise).clamp(min=1e-300)
    total = modelled + share * mean + share.sqrt() * (correction - mean)
    return Scores(total, scores.folds, scores.gaps | {"weighing": (share - 1) * mean})


def excess_variance(scores: Tensor, folds: Tensor) -> Tensor:
    """The variance [D] between the folds' estimates, less what sampling noise would give 19 times in 20."""
    each = [scores[folds == k] for k in folds.unique()]
    if len(each) < 2 or min(map(len, each)) < 2:
        return scores.new_zeros(scores.shape[1])
    noise = torch.stack([standard_error(fold) ** 2 for fold in each]).mean(0)
    return torch.stack([fold.mean(0) for fold in each]).var(0) - noise * chdtri(len(each) - 1, 0.05) / (len(each) - 1)
