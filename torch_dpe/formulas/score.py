"""From the terms to each row's share of φ."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from . import scores
from .calibration import Calibration
from .scores import Estimator
from .terms import Terms


@dataclass(frozen=True)
class Shares:
    total: Tensor  # [N, H, O]
    direct: Tensor  # [N, O]: the part that needs no weights
    weights: Tensor  # [N, H]
    residuals: Tensor  # [N, O]


def score(terms: Terms, estimator: Estimator, calibration: Calibration | None = None) -> Shares:
    """φ = v(s₁) + Σ ω δ."""
    weights, residuals = scores.weights_of(terms, estimator), scores.residuals_of(terms)
    direct = terms.starts[:, None] * terms.v
    if calibration is not None:
        weights, residuals = weights + calibration.moves, residuals - calibration.explained
        direct = direct + calibration.added
    elif terms.audited is not None:  # with no correction, the estimate is the roll-outs' value
        direct = modelled(terms)
    total = direct[:, None] + weights[..., None] * residuals[:, None]
    with torch.no_grad():
        if calibration is not None:  # the shares give the spread, and the jackknife the mean
            shortfall = terms.starts[:, None, None] * (calibration.estimates - total.sum(0) / terms.starts.sum())
        else:
            shortfall = _normalising(terms, estimator, weights, residuals)
    return Shares(total + shortfall, direct, weights, residuals)


def modelled(terms: Terms) -> Tensor:
    """The shares [N, O] of the value of the model's roll-outs."""
    assert terms.audited is not None
    return terms.starts[:, None] * terms.v + terms.audited.rolled


def _normalising(terms: Terms, estimator: Estimator, weights: Tensor, residuals: Tensor) -> Tensor:
    """Terms that sum to zero. With them the scores vary as a ratio does, whatever is added to every reward."""
    if not estimator.normalize or estimator.weights == "none":
        return weights.new_zeros(())
    rows = terms.rows
    discounts = terms.gamma ** torch.arange(int(rows.steps.max()) + 1).to(weights)

    def one(rung: int, own: Tensor) -> Tensor:
        if estimator.weights == "marginal":
            return scores.centring(weights[:, rung], own, terms.w[:, rung] * rows.mass)
        return scores.centring_by_step(weights[:, rung], own, rows.steps, rows.mass, rows.discounts == 0, discounts)

    return torch.stack([torch.stack([one(rung, x) for x in residuals.T], 1) for rung in range(weights.shape[1])], 1)
