"""The balanced functions on some rows. They are most of a calibration's memory, so they keep the data's precision."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.transitions import following
from ..policies.wrapping import CHUNK


@dataclass(frozen=True)
class BalancedRows:
    """F at the logged actions and at the policy's, each [N, M]. Products with them are taken in float64."""

    logged: Tensor  # zero on unusable rows
    at_policy: Tensor
    carried: Tensor  # [N], the discount on each row's successor

    def times(self, coefficients: Tensor) -> Tensor:
        """F times `coefficients` [M, ·]."""
        return _times(self.logged, coefficients)

    def at_policy_times(self, coefficients: Tensor) -> Tensor:
        return _times(self.at_policy, coefficients)

    def differences_times(self, coefficients: Tensor) -> Tensor:
        """Ψ = F − γ F′ times `coefficients`."""
        return self.times(coefficients) - self.carried[:, None] * following(self.at_policy_times(coefficients))

    def weighted_differences(self, weights: Tensor) -> Tensor:
        """Ψᵀ times `weights` [N, ·]."""
        arrivals = (self.carried[:, None] * weights).roll(1, 0)
        return _transposed_times(self.logged, weights) - _transposed_times(self.at_policy, arrivals)

    def of(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """F, F at the policy, and Ψ, on these `rows`."""
        logged, at_policy = (x.index_select(0, rows).double() for x in (self.logged, self.at_policy))
        onward = self.at_policy.index_select(0, (rows + 1) % max(len(self.logged), 1)).double()
        return logged, at_policy, torch.addcmul(logged, self.carried[rows, None], onward, value=-1)


def _times(matrix: Tensor, coefficients: Tensor) -> Tensor:
    return torch.cat([part.double() @ coefficients for part in matrix.split(CHUNK // 4)])


def _transposed_times(matrix: Tensor, weights: Tensor) -> Tensor:
    parts = zip(matrix.split(CHUNK // 4), weights.split(CHUNK // 4), strict=True)
    return torch.stack([part.double().T @ own for part, own in parts]).sum(0)
