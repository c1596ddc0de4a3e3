"""What the estimators return."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass, field
from typing import Any

import torch
from scipy.special import stdtrit
from torch import Tensor

from ..errors import InputError, unknown

LOGGING = "logging"  # the name of the policy that made the logs


def critical(level: float, episodes: int) -> float:
    """Student's two-sided quantile."""
    if not 0 < level < 1:
        raise InputError(f"The level is {level}. Give a probability such as 0.95.")
    return float(stdtrit(max(episodes - 1, 1), (1 + level) / 2))


def _bullets(warnings: list[str]) -> list[str]:
    return [textwrap.fill(text, 100, initial_indent="  - ", subsequent_indent="    ") for text in warnings]


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A number, its sampling error over episodes, and the other errors that were measured, as one deviation."""

    value: float
    stderr: float
    systematic: float
    episodes: int
    reliable: bool = True

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        half = critical(level, self.episodes) * (self.stderr**2 + self.systematic**2) ** 0.5
        return self.value - half, self.value + half

    def to_dict(self) -> dict[str, Any]:
        names = ("value", "stderr", "systematic", "episodes", "reliable")
        return {name: getattr(self, name) for name in names} | {"interval": list(self.interval())}

    @property
    def summary(self) -> str:
        return "{:.5g}, 95% interval {:.5g} to {:.5g}".format(self.value, *self.interval())

    def __str__(self) -> str:
        return self.summary


@dataclass(frozen=True)
class BeyondLogs:
    """The policy's time in states, or with actions, that the logs lack."""

    share: float
    steps: float  # discounted, in one episode
    rewards: float  # that the estimate credits to those steps


@dataclass(frozen=True, kw_only=True, repr=False)
class Evaluation(Estimate):
    """A policy's estimated value."""

    estimator: str
    bandwidth: Tensor  # [A], in action units
    warnings: list[str]
    diagnostics: dict[str, float]
    sensitivity: list[tuple[Tensor, float, float]]  # (bandwidth, value, stderr) for each bandwidth tried
    weights: Tensor  # the importance weights of a sample of transitions, scaled to a mean size of one
    distances: Tensor  # for the same sample, |a − τ(s)| in standard deviations of the logs' exploration
    beyond_logs: BeyondLogs | None = None  # set if leaving the logs is the only thing wrong

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {
            "estimator": self.estimator,
            "bandwidth": self.bandwidth.tolist(),
            "warnings": self.warnings,
            "diagnostics": self.diagnostics,
            "sensitivity": [{"bandwidth": h.tolist(), "value": v, "stderr": s} for h, v, s in self.sensitivity],
        }

    def __repr__(self) -> str:
        lines = [
            f"Value {self.summary} ({'reliable' if self.reliable else 'NOT RELIABLE'})",
            f"  {self.estimator} on {self.episodes} episodes, bandwidth {_numbers(self.bandwidth)}; "
            f"sampling error {self.stderr:.2g}, systematic {self.systematic:.2g}",
        ]
        return "\n".join(lines + _bullets(self.warnings))

    __str__ = __repr__


@dataclass(frozen=True, kw_only=True, repr=False)
class Gradient:
    """A policy's estimated gradient. Errors are along `directions`: for a small actor, its coordinates."""

    flat: Tensor  # [P], in the order of policy.parameters()
    directions: Tensor  # [D, P]
    stderr: Tensor  # [D]
    systematic: Tensor  # [D]
    episodes: int
    estimator: str
    bandwidth: Tensor
    reliable: bool
    warnings: list[str]
    diagnostics: dict[str, float]

    @property
    def projections(self) -> Tensor:
        return self.directions @ self.flat

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        half = critical(level, self.episodes) * torch.hypot(self.stderr, self.systematic)
        return self.projections - half, self.projections + half

    def __repr__(self) -> str:
        lines = [
            f"Gradient of {len(self.flat)} parameters, norm {self.flat.norm():.4g} "
            f"({'reliable' if self.reliable else 'NOT RELIABLE'})",
            f"  {self.estimator} on {self.episodes} episodes, bandwidth {_numbers(self.bandwidth)}",
            f"  along {len(self.stderr)} directions: {_numbers(self.projections)}; errors {_numbers(self.stderr)}",
        ]
        return "\n".join(lines + _bullets(self.warnings))


@dataclass(frozen=True, repr=False)
class Comparison:
    """Several policies on the same episodes. `comparison[name]` is that policy's Evaluation."""

    results: dict[str, Evaluation]
    logging: Estimate
    _differences: dict[tuple[str, str], Estimate] = field(repr=False)

    def __getitem__(self, name: str) -> Evaluation:
        return self.results[name]

    @property
    def ranking(self) -> list[str]:
        """The names, best first."""
        return sorted(self.results, key=lambda name: -self.results[name].value)

    @property
    def best(self) -> str:
        """The candidate with the highest lower bound. An unreliable interval bounds nothing, so those come last."""
        return max(self.results, key=lambda name: (self[name].reliable, self[name].interval()[0]))

    def difference(self, first: str, second: str = LOGGING) -> Estimate:
        """first − second, paired by episode. By default, the gain over the policy that made the logs."""
        for name in {first, second} - {*self.results, LOGGING}:
            raise unknown("policy", name, [*self.results, LOGGING])
        return self._differences[first, second]

    def verdict(self, first: str, second: str = LOGGING) -> str:
        """'better', 'worse', 'undecided' (the 95% interval holds zero) or 'unreliable'."""
        difference = self.difference(first, second)
        low, high = difference.interval()
        return (
            "unreliable" if not difference.reliable else "better" if low > 0 else "worse" if high < 0 else "undecided"
        )

    def to_dict(self) -> dict[str, Any]:
        names = [*self.ranking, LOGGING]
        pairs = [(a, b) for i, a in enumerate(names) for b in names[i + 1 :]]
        return {
            "ranking": self.ranking,
            "best": self.best,
            "results": {name: result.to_dict() for name, result in self.results.items()},
            "logging": self.logging.to_dict(),
            "differences": [
                {"first": a, "second": b, "verdict": self.verdict(a, b)} | self.difference(a, b).to_dict()
                for a, b in pairs
            ],
        }

    def __repr__(self) -> str:
        lines, best = [], self.ranking[0]
        for rank, name in enumerate(self.ranking, 1):
            result = self.results[name]
            lines.append(f"{rank}. {name}: {result.summary}{'' if result.reliable else ' (NOT RELIABLE)'}")
            for other in (LOGGING,) if name == best else (LOGGING, best):
                lines.append(f"  minus {other}: {self.difference(name, other)} ({self.verdict(name, other)})")
            lines += _bullets(result.warnings)
        choice = [f"The highest lower bound is that of {self.best}."] * (len(self.results) > 1)
        return "\n".join([*lines, f"The logging policy: {self.logging}", *choice])


def _numbers(x: Tensor) -> str:
    return ", ".join(f"{value:.3g}" for value in x[:6].tolist()) + (", ..." if len(x) > 6 else "")
