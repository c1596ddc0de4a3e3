"""The paper's one score, as pure functions of per-transition values.

    φ = v(s₁) + Σ_t weight_t · δ_t

Each gradient estimator is the total θ-derivative of this score, so no gradient formula is written down.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ..errors import InputError, unknown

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

    @property
    def calibrated(self) -> bool:
        """The defaults calibrate their weights. Every other member keeps the paper's."""
        return self == Estimator()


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


def residual(rewards: Tensor, discounts: Tensor, next_values: Tensor, q: Tensor) -> Tensor:
    """δ = r + γ v(s′) − f₁. All [N]; `discounts` is γ, or 0 where the episode ends."""
    return rewards + discounts * next_values - q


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


def normalize_by_step(log_weights: Tensor, steps: Tensor, usable: Tensor, ended: Tensor) -> Tensor:
    """λ_t divided by its mean over episodes, in which one that has `ended` keeps its last weight. All [N]."""
    size = int(steps.max()) + 2

    def total(x: Tensor) -> Tensor:
        running = x.new_zeros(size).index_add(0, steps, x * usable)
        return running + x.new_zeros(size).index_add(0, steps + 1, x * ended).cumsum(0)

    weights = ratio(log_weights)
    return weights * total(torch.ones_like(weights))[steps] / total(weights).clamp(min=1e-100)[steps]


def centring(weights: Tensor, residuals: Tensor, mass: Tensor) -> Tensor:
    """What rescaling `weights` to the sum of `mass` adds to each row's influence. All [N]; it sums to zero."""
    mean = (weights @ residuals) / weights.sum().clamp(min=1e-100)
    return mean * (mass * weights.sum() / mass.sum().clamp(min=1e-100) - weights)


def centring_by_step(
    weights: Tensor, residuals: Tensor, steps: Tensor, usable: Tensor, ended: Tensor, discounts: Tensor
) -> Tensor:
    """The same for `normalize_by_step`, whose weights hold the `discounts` γ^t [T]."""

    def by_step(x: Tensor) -> Tensor:
        return torch.zeros_like(discounts).index_add(0, steps, x)

    def over_episodes(x: Tensor) -> Tensor:
        gone = by_step(x * ended)
        return by_step(x * usable) + gone.cumsum(0) - gone

    shortfall = (1 - weights / discounts[steps].clamp(min=1e-300)) * usable
    counts = over_episodes(torch.ones_like(weights)).clamp(min=1)
    means = by_step(weights * residuals) / counts
    later = means.sum() - means.cumsum(0)
    terms = shortfall * (means[steps] + ended * later[steps])
    return terms - usable * terms.sum() / usable.sum().clamp(min=1)  # clipped weights fall short of their mass


def score(starts: Tensor, values: Tensor, weights: Tensor, residuals: Tensor) -> Tensor:
    """Each transition's share of φ, [N]. `starts` is 1 on an episode's first row, and `weights` hold the discount."""
    return starts * values + weights * residuals
