"""What the estimators return."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..report import page
from .benchmarks import Benchmarks
from .confounding import Confounding, Scenario, confounding, obstacle
from .estimates import LOGGING, Estimate, Ranking, bullets, cost_lines, critical
from .frames import as_frame
from .records import About, Record
from .subgroups import Bins, Subgroups, differences_by, values_by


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
    _record: Record | About | None = field(default=None, compare=False)  # the second once it has been pickled
    _policy: str = field(default="", compare=False)  # in words, for the report

    def by(self, column: str, *, bins: Bins = None) -> Subgroups[Estimate]:
        """The value within each subgroup of a column, as it stood in each episode's first row.

        A column of many numbers is cut into quarters, or by `bins`: a number of equal parts, or the edges.
        """
        return values_by(record_of(self), column, bins).with_costs(
            {x: y.by(column, bins=bins) for x, y in self.costs.items()}
        )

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
        return confounding("The value", self, [record_of(self)], Scenario(cf_y, cf_d, rho, level), null, benchmarks)

    def to_html(self, path: str | os.PathLike[str], *, curve: Any = None, by: Any = None) -> Path:
        """Write a self-contained page. `by` is a column's name, what `by` returned, or a list of these."""
        return page.write(path, render(self, curve=curve, by=by))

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
        return "\n".join(lines + cost_lines(self) + bullets(self.warnings))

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
class Comparison(Ranking):
    """Several policies on the same episodes. `comparison[name]` is that policy's Evaluation."""

    results: dict[str, Evaluation]

    def __getitem__(self, name: str) -> Evaluation:
        return self.results[name]

    def by(self, column: str, *, bins: Bins = None) -> Subgroups[Ranking]:
        """The values, differences and verdicts within each subgroup. See `Evaluation.by`."""
        found = differences_by(
            {name: record_of(result) for name, result in self.results.items()}, column, bins, self._sign
        )
        return found.with_costs({name: cost.by(column, bins=bins) for name, cost in self.costs.items()})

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
        first = self.best if first is None else first
        difference = self.difference(first, second)
        if first == second:
            raise InputError(f"Both policies are {first!r}. Give two different ones.")
        records = [None if name == LOGGING else record_of(self[name]) for name in (first, second)]
        subject = f"The difference {first} minus {second}"
        return confounding(subject, difference, records, Scenario(cf_y, cf_d, rho, level), null, benchmarks)

    def to_html(self, path: str | os.PathLike[str], *, curve: Any = None, by: Any = None) -> Path:
        """Write a self-contained page. `by` is a column's name, what `by` returned, or a list of these."""
        return page.write(path, render(self, curve=curve, by=by))


def render(
    result: Evaluation | Comparison,
    *,
    curve: Any = None,
    by: Any = None,
    confounding: Confounding | None = None,
    policy: str = "the policy",
    source: str = "",
    options: Mapping[str, Any] | None = None,
) -> str:
    """The report. `policy` names a lone Evaluation, `source` names the data, and `options` are those of the call."""
    results = {name: result[name] for name in result.ranking} if isinstance(result, Comparison) else {policy: result}
    first = next(iter(results.values()))
    about = first._record if isinstance(first._record, About) else record_of(first).logs.about
    splits = [x if isinstance(x, Subgroups) else result.by(x) for x in (by if isinstance(by, list) else [by]) if x]
    if confounding is None and isinstance(first._record, Record) and not obstacle(first._record.logs):
        confounding = result.confounding()
    if curve is not None and not hasattr(curve, "_plotted"):
        raise InputError(f"curve is a {type(curve).__name__}. Give what torch_dpe.curve returned.")
    return page.render(
        asdict(about),
        results={name: _plotted(x) for name, x in results.items()},
        ranking=result.to_dict() if isinstance(result, Comparison) else None,
        subgroups=[split.to_dict() for split in splits],
        curve=curve and curve._plotted(),
        confounding=confounding.to_dict() | {"summary": confounding.summary} if confounding else None,
        source=source,
        options=options,
    )


def _plotted(result: Evaluation) -> dict[str, Any]:
    samples = {"weights": result.weights.double().numpy(), "distances": result.distances.double().numpy()}
    return result.to_dict() | samples | {"critical": critical(0.95, result.episodes), "policy": result._policy}


def record_of(result: Evaluation) -> Record:
    if result._record is None:
        raise InputError("A curve's points keep no rows. Get this one from evaluate or compare, and go on from that.")
    if isinstance(result._record, About):
        raise InputError(
            "A result that has been pickled keeps no rows of the logs, and by and confounding need them. "
            "Call those before pickling, and pickle what they return."
        )
    return result._record


def _numbers(x: Tensor) -> str:
    return ", ".join(f"{value:.3g}" for value in x[:6].tolist()) + (", ..." if len(x) > 6 else "")
