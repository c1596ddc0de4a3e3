"""What inference works from: each episode's score, at each bandwidth that was tried."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..formulas.kernels import Kernel
from ..nuisances.interface import Nuisances


@dataclass(frozen=True)
class Scores:
    """The scores at one bandwidth, one for each episode or, if there are groups, for each group."""

    nuisances: Nuisances
    kernel: Kernel
    total: Tensor  # [E, D]: φ, or its derivative along D directions
    direct: Tensor  # [E, D]: the part that is v(s₁) or d^v(s₁); for a calibrated gradient, all but the K′ and d^w terms
    folds: Tensor  # [E]
    rows: dict[str, Tensor]  # held-out values on the pool's rows, for diagnostics; each [N]
    gaps: dict[str, Tensor]  # errors that were measured on the way; see `Uncertainty`

    @property
    def corrections(self) -> Tensor:
        return self.total - self.direct


@dataclass(frozen=True)
class Evidence:
    """The scores at the bandwidth that was kept, its smoothing bias [D], and the scores at all that were tried."""

    scores: Scores
    bias: Tensor
    tried: list[Scores]


def effective_size(weights: Tensor) -> float:
    """(Σw)² / Σw²."""
    return float(weights.sum() ** 2 / (weights**2).sum().clamp(min=1e-300))


def standard_error(scores: Tensor) -> Tensor:
    return scores.std(0) / len(scores) ** 0.5


def signal_share(scores: Tensor, variances: float = 2.0) -> float:
    """The share of the squared mean of scores [E, D] that lies beyond so many sampling variances (James-Stein)."""
    noise = standard_error(scores).square().sum()
    size = scores.mean(0).square().sum()
    return float((1 - variances * noise / size.clamp(min=1e-300)).clamp(min=0))


def noise_share(scores: Tensor) -> float:
    """se² / (se² + mean²). Taking this share off a mean never moves it by more than half of its standard error."""
    noise = standard_error(scores).square().sum()
    return float(noise / (noise + scores.mean(0).square().sum()).clamp(min=1e-300))
