"""The paper's one score, as pure functions of the terms.

    φ = v(s₁) + Σ_t weight_t · δ_t

Each gradient estimator is the total θ-derivative of this score, so no gradient formula is written down.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ..errors import InputError, unknown
from .terms import Terms

_MAX_LOG_WEIGHT = 60.0  # sums of such weights are still finite in float32


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """One member of the paper's family. The defaults are `mdr` and `mpg`."""

    weights: Literal["none", "cumulative", "marginal"] = "marginal"
    q_at: Literal["logged", "policy", "none"] = "logged"  # f₁: q(s, a), q(s, τ(s)), or no q at all
    density_at: Literal["logged", "policy"] = "logged"  # f₂: π_b(a|s) or π_b(τ(s)|s)
    smoothing: float = 0.0  # f₃: 1 integrates q over the kernel, 0 plugs in τ(s)
    normalize: bool = False  # rescale the weights to the mass that they should have
    clip: float | None = None  # the largest weight

    def __post_init__(self) -> None:
        for name, choices in (
            ("weights", ("none", "cumulative", "marginal")),
            ("q_at", ("logged", "policy", "none")),
            ("density_at", ("logged", "policy")),
        ):
            if getattr(self, name) not in choices:
                raise unknown(name, getattr(self, name), choices)
        if not 0 <= self.smoothing <= 1:
            raise InputError(f"smoothing is {self.smoothing}. Give a number from 0 to 1.")
        if self.clip is not None and not self.clip > 0:
            raise InputError(f"clip is {self.clip}. Give a positive largest weight, or None.")
        if self.weights == self.q_at == "none":
            raise InputError("With no weights and no q there is nothing to estimate from. Keep one of them.")


# (value name, gradient name): the estimator
FAMILY = {
    ("dm", "dpg"): Estimator(weights="none"),
    ("is", "ispg"): Estimator(weights="cumulative", q_at="none"),
    ("cdrk", "cpgk"): Estimator(weights="cumulative", smoothing=1.0),
    ("cdrd", "cpgd"): Estimator(weights="cumulative", q_at="policy", density_at="policy"),
    ("mdrk", "mpgk"): Estimator(smoothing=1.0),
    ("mdrd", "mpgd"): Estimator(q_at="policy", density_at="policy"),
    ("mdr", "mpg"): Estimator(),
}


def residuals_of(terms: Terms) -> Tensor:
    """δ = r + γ v(s′) − f₁, [N, O]."""
    return terms.rows.outcomes + terms.rows.discounts[:, None] * terms.v_next - terms.q


def marginal_weights(terms: Terms) -> Tensor:
    """w ρ, [N, H]. The default holds ρ to a ceiling, so that one wild propensity cannot take the whole weight."""
    ratios = ratio(terms.log_ratios)
    return (
        terms.w
        * (ratios if terms.balanced is None else ratios.minimum(terms.balanced.ceilings))
        * terms.rows.mass[:, None]
    )


def weights_of(terms: Terms, estimator: Estimator) -> Tensor:
    """The paper's weights, [N, H]. They hold the discount and the episode's own weight."""
    rows, most = terms.rows, torch.inf if estimator.clip is None else estimator.clip
    if estimator.weights == "none":
        return torch.zeros_like(terms.w)
    if estimator.weights == "marginal":
        weights = marginal_weights(terms)
        if estimator.normalize:
            weights = weights * (rows.mass @ terms.w) / weights.sum(0).clamp(min=1e-100)
        return weights if estimator.clip is None else weights.minimum(most * rows.weights[:, None])
    logs = [cumulative(column, rows.episodes) for column in terms.log_ratios.T]
    each = [
        normalize_by_step(x, rows.steps, rows.mass, rows.discounts == 0) if estimator.normalize else ratio(x)
        for x in logs
    ]
    return (terms.gamma ** rows.steps.double() * rows.mass)[:, None] * torch.stack(each, 1).clamp(max=most)


def ratio(log_ratio: Tensor) -> Tensor:
    """ρ or λ from its logarithm, kept finite."""
    return log_ratio.clamp(max=_MAX_LOG_WEIGHT).exp()


def cumulative(log_ratio: Tensor, episodes: Tensor) -> Tensor:
    """log λ_t = Σ_{k ≤ t} log ρ_k, restarting wherever `episodes` changes. Both [N].

    A doubling scan: subtracting from one long running sum would let one episode's huge weights corrupt the rest.
    """
    shift = 1
    while (same := episodes[shift:] == episodes[:-shift]).any():
        earlier = log_ratio[:-shift].where(same, 0)
        log_ratio = log_ratio + torch.cat([earlier.new_zeros(shift), earlier])
        shift *= 2
    return log_ratio


def traced(residuals: Tensor, decays: Tensor) -> Tensor:
    """Σ_{k ≥ t} (Π_{t ≤ j < k} decay_j) δ_k for each t, [·, T, ...]. Added to q, it is Munos et al.'s return."""
    sums = residuals.clone()
    for t in reversed(range(sums.shape[1] - 1)):
        sums[:, t].addcmul_(decays[:, t], sums[:, t + 1])
    return sums


def normalize_by_step(log_weights: Tensor, steps: Tensor, mass: Tensor, ended: Tensor) -> Tensor:
    """λ_t divided by its mean over episodes, in which one that has `ended` keeps its last weight. All [N]."""
    size = int(steps.max()) + 2

    def total(x: Tensor) -> Tensor:
        running = x.new_zeros(size).index_add(0, steps, x * mass)
        return running + x.new_zeros(size).index_add(0, steps + 1, x * mass * ended).cumsum(0)

    weights = ratio(log_weights)
    return weights * total(torch.ones_like(weights))[steps] / total(weights).clamp(min=1e-100)[steps]


def centring(weights: Tensor, residuals: Tensor, mass: Tensor) -> Tensor:
    """What rescaling `weights` to the sum of `mass` adds to each row's influence. All [N]; it sums to zero."""
    mean = (weights @ residuals) / weights.sum().clamp(min=1e-100)
    return mean * (mass * weights.sum() / mass.sum().clamp(min=1e-100) - weights)


def centring_by_step(
    weights: Tensor, residuals: Tensor, steps: Tensor, mass: Tensor, ended: Tensor, discounts: Tensor
) -> Tensor:
    """The same for `normalize_by_step`, whose weights hold the `discounts` γ^t [T]."""

    def by_step(x: Tensor) -> Tensor:
        return torch.zeros_like(discounts).index_add(0, steps, x)

    gone = by_step(mass * ended)
    means = by_step(weights * residuals) / (by_step(mass) + gone.cumsum(0) - gone).clamp(min=1e-100)
    later = means.sum() - means.cumsum(0)
    terms = (mass - weights / discounts[steps].clamp(min=1e-300)) * (means[steps] + ended * later[steps])
    return terms - mass * terms.sum() / mass.sum().clamp(min=1e-100)  # clipped weights fall short of their mass
