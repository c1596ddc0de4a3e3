"""Numbers with their intervals, and rankings of them: what every result is made of."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from scipy.special import stdtrit

from ..errors import InputError, unknown
from .frames import Row, as_frame

LOGGING = "logging"  # the name of the policy that made the logs
_TAKEN = ("value", "low", "high", "reliable", "policy", "gain", "verdict", "episodes", "band")  # columns of frames


def critical(level: float, episodes: int) -> float:
    """Student's two-sided quantile."""
    if not 0 < level < 1:
        raise InputError(f"The level is {level}. Give a probability such as 0.95.")
    return float(stdtrit(max(episodes - 1, 1), (1 + level) / 2))


def bullets(warnings: list[str]) -> list[str]:
    return [textwrap.fill(text, 100, initial_indent="  - ", subsequent_indent="    ") for text in warnings]


def costs_of(result: Any) -> dict[str, Any]:
    """What its costs add to a result's `to_dict`."""
    return {"costs": {name: cost.to_dict() for name, cost in result.costs.items()}} if result.costs else {}


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A number, its sampling error over episodes, and the other errors that were measured, as one deviation."""

    value: float
    stderr: float
    systematic: float
    episodes: int
    reliable: bool = True
    costs: Mapping[str, Any] = field(default_factory=dict, repr=False)  # the same for each cost

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        half = critical(level, self.episodes) * (self.stderr**2 + self.systematic**2) ** 0.5
        return self.value - half, self.value + half

    def to_dict(self) -> dict[str, Any]:
        names = ("value", "stderr", "systematic", "episodes", "reliable")
        return {name: getattr(self, name) for name in names} | {"interval": list(self.interval())} | costs_of(self)

    def rows(self, level: float = 0.95) -> list[Row]:
        low, high = self.interval(level)
        row: Row = {"value": self.value, "low": low, "high": high, "reliable": self.reliable}
        for name, cost in self.costs.items():
            label = f"{name} (cost)" if name in _TAKEN else name
            row |= dict(zip((label, f"{label}_low", f"{label}_high"), (cost.value, *cost.interval(level)), strict=True))
        return [row]

    def to_frame(self, level: float = 0.95) -> Any:
        """A DataFrame of one row: `value`, `low`, `high` and `reliable`, and then each cost with its own two ends."""
        return as_frame(self.rows(level))

    @property
    def summary(self) -> str:
        return "{:.5g}, 95% interval {:.5g} to {:.5g}".format(self.value, *self.interval())

    def __str__(self) -> str:
        return self.summary


@dataclass(frozen=True, repr=False)
class Ranking:
    """Several policies' values on the same episodes, and their differences."""

    results: Mapping[str, Estimate]
    logging: Estimate
    _differences: dict[tuple[str, str], Estimate] = field(repr=False)
    costs: Mapping[str, Any] = field(default_factory=dict, kw_only=True)  # the same for each cost
    _sign: int = field(default=1, kw_only=True)  # −1 for a cost, of which less is better

    def __getitem__(self, name: str) -> Estimate:
        return self.results[name]

    @property
    def ranking(self) -> list[str]:
        """The names, best first."""
        return sorted(self.results, key=lambda name: -self._sign * self.results[name].value)

    @property
    def best(self) -> str:
        """The candidate with the highest lower bound. An unreliable interval bounds nothing, so those come last."""
        return max(self.results, key=lambda x: (self[x].reliable, min(self._sign * end for end in self[x].interval())))

    def difference(self, first: str, second: str = LOGGING) -> Estimate:
        """first − second, paired by episode. By default, the gain over the policy that made the logs."""
        for name in {first, second} - {*self.results, LOGGING}:
            raise unknown("policy", name, [*self.results, LOGGING])
        return self._differences[first, second]

    def verdict(self, first: str, second: str = LOGGING) -> str:
        """'better', 'worse', 'undecided' (the 95% interval holds zero) or 'unreliable'."""
        return _verdict(self.difference(first, second), 0.95, self._sign)

    def rows(self, level: float = 0.95) -> list[Row]:
        rows = []
        for name, result in [*((name, self[name]) for name in self.ranking), (LOGGING, self.logging)]:
            gain = self.difference(name)
            ends = dict(zip(("gain_low", "gain_high"), gain.interval(level), strict=True))
            verdict = None if name == LOGGING else _verdict(gain, level, self._sign)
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
        } | costs_of(self)

    def __repr__(self) -> str:
        lines, best = [], self.ranking[0]
        for rank, name in enumerate(self.ranking, 1):
            result = self.results[name]
            lines.append(f"{rank}. {name}: {result.summary}{'' if result.reliable else ' (NOT RELIABLE)'}")
            for other in (LOGGING,) if name == best else (LOGGING, best):
                lines.append(f"  minus {other}: {self.difference(name, other)} ({self.verdict(name, other)})")
            for cost, own in self.costs.items():
                change = f"minus {LOGGING}: {own.difference(name)} ({own.verdict(name)})"
                lines += [f"  {cost}: {own[name].summary}", f"    {change}"]
            lines += bullets(getattr(result, "warnings", []))
        choice = [f"The {'highest lower' if self._sign > 0 else 'lowest upper'} bound is that of {self.best}."] * (
            len(self.results) > 1
        )
        return "\n".join([*lines, f"The logging policy: {self.logging}", *cost_lines(self.logging), *choice])


def cost_lines(result: Estimate) -> list[str]:
    return [
        f"  {name}: {cost.summary}{'' if cost.reliable else ' (NOT RELIABLE)'}" for name, cost in result.costs.items()
    ]


def _verdict(difference: Estimate, level: float, sign: int) -> str:
    low, high = sorted(sign * end for end in difference.interval(level))
    return "unreliable" if not difference.reliable else "better" if low > 0 else "worse" if high < 0 else "undecided"
