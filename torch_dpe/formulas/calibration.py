"""Calibrated weights, as pure functions of per-transition values.

The weights ω exist to make, for every function f that q's error could be,

    Σ ω · (f(s, a) − γ f(s′, τ(s′))) = Σ f(s₁, τ(s₁))

so the paper's weights are moved as little as will make that hold on a basis, up to a ridge. The move is a multiple of
instruments, which depend on (s, a) alone: weights that saw their own successor would lean on its noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

_JITTER = 1e-5  # keeps the Gram matrix of nearly equal functions solvable


@dataclass(frozen=True)
class Moments:
    """Sums over rows, with any leading axes. Z are the instruments, F the basis, and Ψ = F − γ F′ its differences."""

    mass: Tensor  # [...]: Σ of the weights by which Z is F
    gram: Tensor  # [..., M, M]: Zᵀ F
    flow: Tensor  # [..., M, M]: Zᵀ Ψ


@dataclass(frozen=True)
class TwoStages:
    """Two-stage least squares, up to its ridge: R = (normal + ridge)⁻¹ · first is the ridged inverse of Zᵀ Ψ.

    β = R Zᵀ δ is q's error on the basis. λ = Rᵀ u moves the weights by Z λ, to remove an imbalance u.
    """

    normal: Tensor  # [..., M, M]
    first: Tensor  # [..., M, M]

    @staticmethod
    def of(moments: Moments) -> TwoStages:
        mass = moments.mass[..., None, None].clamp(min=1e-300)
        flow = moments.flow / mass
        explained = torch.linalg.solve(_ridged(moments.gram / mass, _JITTER), flow)
        return TwoStages(flow.mT @ explained, explained.mT / mass)

    def solver(self, ridge: float) -> Tensor:
        """R [..., M, M]."""
        return torch.linalg.solve(_ridged(self.normal, ridge), self.first)

    def errors(self, projected: Tensor, ridge: float) -> Tensor:
        """β [..., M, 1], from Zᵀ δ, without forming R."""
        return torch.linalg.solve(_ridged(self.normal, ridge), self.first @ projected)


def _ridged(matrix: Tensor, ridge: float) -> Tensor:
    return matrix + ridge * torch.eye(matrix.shape[-1]).to(matrix)


def imbalance(starts: Tensor, at_policy: Tensor, differences: Tensor, weights: Tensor) -> Tensor:
    """u [M, H]: what weights [N, H] leave of the equation above."""
    return (starts @ at_policy)[:, None] - differences.T @ weights


def jackknife(estimates: Tensor) -> Tensor:
    """From the estimate on all the rows and then those that each leave one group out, one whose 1/n bias is gone.

    The sums that calibrate a row's weight include that row's own successor, which is such a bias.
    """
    whole, partial = estimates[0], estimates[1:]
    return whole + (len(partial) - 1) * (whole - partial.mean(0))


def truncated(ratios: Tensor, narrowing: Tensor, most: float) -> Tensor:
    """ρ, held to a ceiling that rises as the kernel narrows, so that the narrow bandwidths still show any bias."""
    return ratios.clamp(max=most * narrowing.clamp(min=1) ** 2)
