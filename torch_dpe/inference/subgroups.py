"""Values and differences within the subgroups of a starting column."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..checks.regression import Regression, curves
from ..checks.sampling import FEWEST, ROWS
from ..data.decoding import find_divider
from ..errors import InputError
from ..formulas import calibration
from ..problem.units import by_unit
from ..settings import thresholds
from .differences import infer_estimate, with_costs
from .estimates import LOGGING, Estimate, Ranking, bullets
from .frames import Leading, Row, as_frame, as_lines
from .records import Logs, Record
from .scores import LEAVING, Scores, effective_size

Bins = int | Sequence[float] | None
Result = TypeVar("Result", Estimate, Ranking)

MISSING = "(missing)"
_RIDGE = 1e-3  # a few functions need next to none


@dataclass(frozen=True, repr=False)
class Subgroups(Mapping[Any, Result]):
    """For each subgroup an Estimate or, from a comparison, the policies' values and their differences."""

    column: str
    results: dict[Any, Result]
    warnings: list[str]

    def __getitem__(self, label: Any) -> Result:
        return self.results[label]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def with_costs(self, costs: Mapping[str, Subgroups[Result]]) -> Subgroups[Result]:
        results = {label: with_costs(x, {name: own[label] for name, own in costs.items()}) for label, x in self.items()}
        return replace(self, results=results)

    def _table(self) -> tuple[list[Row], Leading]:
        pairs = [
            (label, row | {"episodes": (x.logging if isinstance(x, Ranking) else x).episodes})
            for label, x in self.results.items()
            for row in x.rows()
        ]
        return [row for _, row in pairs], {self.column: [label for label, _ in pairs]}

    def to_frame(self) -> Any:
        """The subgroup, then the columns of the whole result's `to_frame`, then `episodes`."""
        return as_frame(*self._table())

    def to_dict(self) -> dict[str, Any]:
        subgroups = [{"subgroup": label} | result.to_dict() for label, result in self.results.items()]
        return {"column": self.column, "subgroups": subgroups, "warnings": self.warnings}

    def __repr__(self) -> str:
        table: list[str] = as_lines(*self._table())
        return "\n".join([f"By {self.column}, with 95% intervals:", *table, *bullets(self.warnings)])


def values_by(record: Record, column: str, bins: Bins) -> Subgroups[Estimate]:
    name, members = _divide(record.logs, column, bins)
    tied = _tied_to_actions(record, name, members)
    results = {label: _within(record, chosen, not tied)[0] for label, chosen in members.items()}
    return Subgroups(name, results, tied or _warnings(record, results, "its"))


def differences_by(records: Mapping[str, Record], column: str, bins: Bins, sign: int) -> Subgroups[Ranking]:
    logs = next(iter(records.values())).logs
    name, members = _divide(logs, column, bins)
    if logs.returns is None:
        raise InputError(
            "Time limits cut the logged returns short, so the logging policy's value in a subgroup is not known. "
            "Give a horizon that the logs reach, or split each policy's own value, as in comparison[name].by(column)."
        )
    results, tied = {}, _tied_to_actions(next(iter(records.values())), name, members)
    for label, chosen in members.items():
        found = {policy: _within(record, chosen, not tied) for policy, record in records.items()}
        returns = by_unit((logs.masses * logs.returns)[chosen], logs.units[chosen], logs.masses[chosen])
        logging = Scores(returns[:, None], torch.zeros(len(returns), dtype=torch.int64))
        own = _estimate(logging, True)
        estimates = {policy: estimate for policy, (estimate, _) in found.items()}
        everyone = found | {LOGGING: (own, logging)}
        differences = {
            (a, b): _estimate(its - theirs, first.reliable and second.reliable)
            for (a, (first, its)), (b, (second, theirs)) in itertools.product(everyone.items(), repeat=2)
        }
        results[label] = Ranking(estimates, own, differences, _sign=sign)
    warnings = [
        text
        for policy, record in records.items()
        for text in _warnings(record, {label: x[policy] for label, x in results.items()}, f"{policy}'s")
    ]
    return Subgroups(name, results, tied or list(dict.fromkeys(warnings)))


def _tied_to_actions(record: Record, name: str, members: Mapping[Any, Tensor]) -> list[str]:
    """A warning if a column that is no observation tells more of the first action than the observations do."""
    logs = record.logs
    if name not in logs.extras or len(members) < 2:
        return []
    firsts = (logs.owners.diff(prepend=logs.owners.new_tensor([-1])) != 0).nonzero()[:, 0]
    firsts = firsts[:: -(-len(firsts) // ROWS)]
    episodes = logs.owners[firsts]
    if len(firsts) < FEWEST:
        return []
    states, marks = logs.starts[episodes], torch.stack([chosen[episodes] for chosen in members.values()], 1)
    fit = Regression(record.departures[firsts], {"states": states, "marks": marks}, {"bent": curves(states, 32)})
    alone, marked = (fit.errors("states", *x).best(fit.errors("states", "bent", *x)) for x in ((), ("marks",)))
    if alone.gain(marked).max() < 0.02 + 2 * fit.shared(fit.residuals("states", "bent"), states).max():
        return []
    return [
        f"No subgroup is reliable, since {name!r} is tied to the logged actions beyond what the observations explain. "
        "If it was known before them, load it as an observation. If it came after, it cannot define subgroups."
    ]


def _within(record: Record, chosen: Tensor, sound: bool) -> tuple[Estimate, Scores]:
    """The estimate on the `chosen` episodes [E]. The errors that were measured on the whole count here too."""
    logs, rows = record.logs, chosen[record.logs.owners]
    scores = record.scores[chosen]
    weights = record.weights[rows]
    units = logs.units[chosen]
    masses = logs.masses[chosen]
    if logs.calibrated and rows.any():
        owners, departures = (chosen.cumsum(0) - 1)[logs.owners[rows]], record.departures[rows].double()
        # The bandwidth was chosen for everyone, so the cubes take up what it smooths away in this subgroup alone.
        curved = torch.cat([departures, departures**2 / 2**0.5, departures**3 / 6**0.5], 1)
        level = logs.spent[rows], logs.span
        scores, weights = recalibrated(scores, masses, weights, record.residuals[rows], owners, curved, *level)
    kinds, place = units.unique(return_inverse=True)
    folds = place.new_zeros(len(kinds)).scatter(0, place, logs.folds[chosen])
    # The few episodes that leave the logs may all be in this subgroup.
    chance, overall = (
        float(x[:, 0].sum() / x[:, 1].sum().clamp(min=1e-300)) for x in (record.leaving[chosen], record.leaving)
    )
    unknown = record.gaps[LEAVING] * (chance / overall if overall else 1)
    errors = Scores(by_unit(scores, units, masses)[:, None], folds, record.gaps | {LEAVING: unknown})
    enough = effective_size(weights) >= thresholds.FEWEST_EFFECTIVE_ROWS and chance <= thresholds.MOST_LEAVING
    return _estimate(errors, record.reliable and enough and sound), errors


def _estimate(errors: Scores, reliable: bool) -> Estimate:
    if (units := len(errors.total)) == 1:  # which has no spread to measure
        return Estimate(value=float(errors.mean), stderr=math.inf, systematic=0.0, episodes=1, reliable=False)
    return infer_estimate(errors, reliable=reliable and units >= thresholds.FEWEST_EPISODES)


def recalibrated(
    scores: Tensor,
    masses: Tensor,
    weights: Tensor,
    residuals: Tensor,
    owners: Tensor,
    basis: Tensor,
    spent: Tensor,
    span: float,
) -> tuple[Tensor, Tensor]:
    """Scores [E] and weights [N], moved so that the weights balance within these episodes alone.

    Weights that balance over everyone still let q's errors in two subgroups offset each other. Here they must also
    balance a level, which is `span` at a start and falls by `spent` [N] on each row, and a `basis` [N, M] that is
    zero at the policy's action.
    """
    functions = torch.nn.functional.pad(basis, (1, 0), value=1.0)
    instruments, differences = functions * masses[owners, None], torch.cat([spent[:, None], basis], 1)
    at_start = torch.nn.functional.pad(basis.new_full((1, 1), span), (0, basis.shape[1]))
    solver = calibration.TwoStages.of(
        masses[owners].sum(), instruments.T @ functions, instruments.T @ differences
    ).solver(_RIDGE)
    imbalance = calibration.imbalance(masses.sum(0, True), at_start, differences, weights[:, None])
    moved = weights + instruments @ solver.T @ imbalance[:, 0]
    # Each row's δ is taken from the fit that leaves it out, or small subgroups would seem too sure.
    leverage = (differences @ solver * instruments).sum(1).clamp(max=0.9)
    remaining = (residuals - differences @ solver @ (instruments.T @ residuals)) / (1 - leverage)
    spread = scores.index_add(0, owners, moved * remaining - weights * residuals)
    total = scores.sum() + (moved - weights) @ residuals
    return spread + masses * (total - spread.sum()) / masses.sum(), moved


def _warnings(record: Record, results: Mapping[Any, Estimate], whose: str) -> list[str]:
    found = []
    if not record.reliable:
        found.append(f"No subgroup is reliable, since {whose} value over all of them is not. Its warnings say why.")
    elif weak := [str(label) for label, estimate in results.items() if not estimate.reliable]:
        found.append(f"Too few logged episodes act near {whose} actions in: {', '.join(weak)}. Use wider subgroups.")
    if record.logs.share < 1:
        found.append(f"These rest on a random {record.logs.share:.0%} of the episodes. Raise max_rows to use them all.")
    return found


def _divide(logs: Logs, name: str, bins: Bins) -> tuple[str, dict[Any, Tensor]]:
    """The column's own name, and which episodes [E] are in each subgroup that has any."""
    if logs.continuing:
        raise InputError("A continuing log has no starts to divide. Give a horizon, which cuts it into episodes.")
    column = find_divider(name if isinstance(name, str) else type(name).__name__, logs.codebook, logs.extras)
    if column.start >= 0:
        starts = logs.starts.numpy()
        values, missing, levels = column.values(starts), column.missing(starts), column.levels
    elif (values := logs.extras[column.name]).dtype == object:
        missing = values == None  # noqa: E711
        levels = tuple(sorted(set(values[~missing])))
    else:
        missing, levels = np.isnan(values), None
    if levels is not None and bins is not None:
        raise InputError(f"Column {column.name!r} holds categories, which need no bins. Leave out bins=.")
    labelled = _banded(values, values[~missing], bins) if levels is None else {x: values == x for x in levels}
    members = {label: chosen & ~missing for label, chosen in labelled.items()} | {MISSING: missing}
    return column.name, {label: torch.from_numpy(chosen) for label, chosen in members.items() if chosen.any()}


def _banded(values: np.ndarray, known: np.ndarray, bins: Bins) -> dict[Any, np.ndarray]:
    distinct, counts = np.unique(known, return_counts=True)
    if not len(known) or (bins is None and len(distinct) <= thresholds.MOST_SUBGROUP_VALUES):
        return {int(x) if x.is_integer() else x: values == x for x in distinct.tolist()}
    bins, pile = 4 if bins is None else bins, np.nan
    # A value that fills more than a band, as 0 often does, is a subgroup of its own.
    if isinstance(bins, numbers.Integral) and int(bins) >= 2 and len(known) < counts.max() * int(bins):
        pile = float(distinct[counts.argmax()])
        rest = known[known != pile]
        inner = sorted({pile, *(_edges(rest, int(bins) - 1) if int(bins) > 2 and len(rest) else [])})
    else:
        inner = _edges(known, bins)
    members = {}
    for low, high in itertools.pairwise([-np.inf, *inner, np.inf]):
        if low == pile:
            members[f"{pile:.12g}"] = values == pile
        members[_band(low, high, low == pile)] = (low <= values) & (values < high) & (values != pile)
    return members


def _edges(values: np.ndarray, bins: Any) -> list[float]:
    """Those given, or short numbers that cut `values` into about so many equal parts."""
    if isinstance(bins, numbers.Integral) and int(bins) >= 2:
        cuts = np.quantile(values, np.arange(1, int(bins)) / int(bins), method="higher")
        decimals = 2 - int(np.floor(np.log10(np.ptp(cuts) or values.std() or 1)))
        return sorted({round(x, decimals) + 0.0 for x in cuts.tolist()})
    try:
        edges = np.asarray(bins, float)
    except (TypeError, ValueError):
        edges = np.zeros(())
    if edges.ndim != 1 or not np.isfinite(edges).any() or np.isnan(edges).any() or not (np.diff(edges) > 0).all():
        raise InputError(f"bins is {bins!r}. Give a number of bands, 2 or more, or rising edges such as [40, 65].")
    return edges[np.isfinite(edges)].tolist()


def _band(low: float, high: float, above: bool) -> str:
    if low == -np.inf:
        return f"under {high:.12g}"
    if high == np.inf:
        return f"over {low:.12g}" if above else f"{low:.12g} or more"
    return f"{'over ' * above}{low:.12g} to under {high:.12g}"
