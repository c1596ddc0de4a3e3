"""What the estimators return."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from scipy.special import stdtrit
from torch import Tensor

from ..errors import InputError, unknown
from .frames import Row, as_frame

if TYPE_CHECKING:  # these build on the results, so each is imported by the method that needs it
    from .benchmarks import Benchmarks
    from .confounding import Confounding
    from .curves import Curve
    from .records import Record
    from .subgroups import Bins, Subgroups

LOGGING = "logging"  # the name of the policy that made the logs


def critical(level: float, episodes: int) -> float:
    """Student's two-sided quantile."""
    if not 0 < level < 1:
        raise InputError(f"The level is {level}. Give a probability such as 0.95.")
    return float(stdtrit(max(episodes - 1, 1), (1 + level) / 2))


def bullets(warnings: list[str]) -> list[str]:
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

    def rows(self, level: float = 0.95) -> list[Row]:
        low, high = self.interval(level)
        return [{"value": self.value, "low": low, "high": high, "reliable": self.reliable}]

    def to_frame(self, level: float = 0.95) -> Any:
        """A DataFrame of one row: `value`, `low`, `high` and `reliable`."""
        return as_frame(self.rows(level))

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
    _record: Record | None = field(default=None, compare=False)

    def by(self, column: str, *, bins: Bins = None) -> Subgroups[Estimate]:
        """The value within each subgroup of a column of the first observations.

        A column of many numbers is cut into quarters, or by `bins`: a number of equal parts, or the edges.
        """
        from .subgroups import values_by

        return values_by(record_of(self), column, bins)

    def confounding(
        self,
        *,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        level: float = 0.95,
        null: float | None = None,
        benchmarks: Benchmarks = None,
    ) -> Confounding:
        """For one-step data: bounds under a hidden confounder, and how strong it must be to overturn the verdict.

        Args:
            cf_y, cf_d: The shares that it explains of what is left unexplained of the outcome, and of the action.
            rho: The correlation of its two effects. 1 is the worst case.
            level: Of the bounds' confidence limits.
            null: The value at which the verdict turns. The default is that of the logging policy.
            benchmarks: The columns to set it beside; a list inside the list is taken together. The default is each.
        """
        from .confounding import Scenario, confounding

        return confounding("The value", self, [record_of(self)], Scenario(cf_y, cf_d, rho, level), null, benchmarks)

    def to_html(self, path: str | os.PathLike[str], *, curve: Curve | None = None, by: Any = None) -> Path:
        """Write a self-contained page. `by` is a column's name, what `by` returned, or a list of these."""
        from ..report.page import write

        return write(path, self, curve=curve, by=by)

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
        return "\n".join(lines + bullets(self.warnings))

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

    def to_frame(self, level: float = 0.95) -> Any:
        """A DataFrame with a row for each direction: `value`, `low`, `high` and `reliable`."""
        rows = torch.stack([self.projections, *self.interval(level)], 1).tolist()
        return as_frame([{"value": x, "low": low, "high": high, "reliable": self.reliable} for x, low, high in rows])

    def __repr__(self) -> str:
        lines = [
            f"Gradient of {len(self.flat)} parameters, norm {self.flat.norm():.4g} "
            f"({'reliable' if self.reliable else 'NOT RELIABLE'})",
            f"  {self.estimator} on {self.episodes} episodes, bandwidth {_numbers(self.bandwidth)}",
            f"  along {len(self.stderr)} directions: {_numbers(self.projections)}; errors {_numbers(self.stderr)}",
        ]
        return "\n".join(lines + bullets(self.warnings))


@dataclass(frozen=True, repr=False)
class Ranking:
    """Several policies' values on the same episodes, and their differences."""

    results: Mapping[str, Estimate]
    logging: Estimate
    _differences: dict[tuple[str, str], Estimate] = field(repr=False)

    def __getitem__(self, name: str) -> Estimate:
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
        return _verdict(self.difference(first, second), 0.95)

    def rows(self, level: float = 0.95) -> list[Row]:
        rows = []
        for name, result in [*((name, self[name]) for name in self.ranking), (LOGGING, self.logging)]:
            gain = self.difference(name)
            ends = dict(zip(("gain_low", "gain_high"), gain.interval(level), strict=True))
            verdict = None if name == LOGGING else _verdict(gain, level)
            rows.append({"policy": name, **result.rows(level)[0], "gain": gain.value, **ends, "verdict": verdict})
        return rows

    def to_frame(self, level: float = 0.95) -> Any:
        """A DataFrame with each policy's value and its gain over the logging policy, best first and that one last."""
        return as_frame(self.rows(level))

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
            lines += bullets(getattr(result, "warnings", []))
        choice = [f"The highest lower bound is that of {self.best}."] * (len(self.results) > 1)
        return "\n".join([*lines, f"The logging policy: {self.logging}", *choice])


@dataclass(frozen=True, repr=False)
class Comparison(Ranking):
    """Several policies on the same episodes. `comparison[name]` is that policy's Evaluation."""

    results: dict[str, Evaluation]

    def __getitem__(self, name: str) -> Evaluation:
        return self.results[name]

    def by(self, column: str, *, bins: Bins = None) -> Subgroups[Ranking]:
        """The values, differences and verdicts within each subgroup. See `Evaluation.by`."""
        from .subgroups import differences_by

        return differences_by({name: record_of(result) for name, result in self.results.items()}, column, bins)

    def confounding(
        self,
        first: str | None = None,
        second: str = LOGGING,
        *,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        level: float = 0.95,
        null: float = 0.0,
        benchmarks: Benchmarks = None,
    ) -> Confounding:
        """`Evaluation.confounding` for first − second. By default, the gain of `best` over the logging policy."""
        from .confounding import Scenario, confounding

        first = self.best if first is None else first
        difference = self.difference(first, second)
        if first == second:
            raise InputError(f"Both policies are {first!r}. Give two different ones.")
        records = [None if name == LOGGING else record_of(self[name]) for name in (first, second)]
        subject = f"The difference {first} minus {second}"
        return confounding(subject, difference, records, Scenario(cf_y, cf_d, rho, level), null, benchmarks)

    def to_html(self, path: str | os.PathLike[str], *, curve: Curve | None = None, by: Any = None) -> Path:
        """Write a self-contained page. `by` is a column's name, what `by` returned, or a list of these."""
        from ..report.page import write

        return write(path, self, curve=curve, by=by)


def record_of(result: Evaluation) -> Record:
    if result._record is None:
        raise InputError("A curve's points keep no rows. Get this one from evaluate or compare, and go on from that.")
    return result._record


def _verdict(difference: Estimate, level: float) -> str:
    low, high = difference.interval(level)
    return "unreliable" if not difference.reliable else "better" if low > 0 else "worse" if high < 0 else "undecided"


def _numbers(x: Tensor) -> str:
    return ", ".join(f"{value:.3g}" for value in x[:6].tolist()) + (", ..." if len(x) > 6 else "")
