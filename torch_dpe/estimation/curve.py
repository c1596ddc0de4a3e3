"""`curve`: the value of each constant action, or of each shift to a policy's action."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor, nn

from ..data.codebook import names_of
from ..data.dataset import Dataset
from ..data.decoding import as_written
from ..errors import InputError, unknown
from ..inference.curves import Curve, correlation
from ..inference.differences import infer_estimate, with_costs
from ..inference.results import Evaluation
from ..io.names import fold
from ..nuisances.learner import Learner
from ..policies.origin import origin_of, set_origin
from ..policies.shifts import shift
from ..policies.wrapping import Policy
from ..problem.options import Keywords, Options
from ..problem.problem import Problem
from ..runtime.cores import sharing_cores
from ..settings import budgets
from ..settings.keywords import documented
from .logging_value import logging_value
from .recording import about
from .valuing import checked, valued

Grid = dict[str, list[float]]

_INNER = (0.05, 0.95)  # the quantiles of the logged actions between which a grid is laid
_REACH = 1.0  # of a grid of shifts, in standard deviations of the logged actions


@documented(Options, policy="The policy whose actions are shifted, or which sets those that `actions` leaves out.")
@torch.inference_mode(False)
@sharing_cores()
def curve(
    data: Dataset,
    *,
    actions: Any = None,
    policy: Any = None,
    shifts: Any = None,
    progress: bool | None = None,
    **options: Unpack[Keywords],
) -> Curve:
    """The value of giving everyone each of `actions`, or of adding each of `shifts` to a policy's actions.

    Shifts with no policy are added to the actions that were given. With neither keyword, the grid is chosen from the
    logs: of shifts if there is a policy, and otherwise of actions.
    """
    if shifts is not None and actions is not None:
        raise InputError("shifts= moves a policy's actions, or those that were given. Give it without actions=.")
    problem = Problem.of(data, Options.of(options), policy)
    shifted = shifts is not None or (policy is not None and actions is None)
    names = names_of(data)["action_names"]
    grid = _grid(problem, shifts if shifted else actions, names, shifted)
    if not shifted and (policy is None) != (len(grid) == len(names)):
        raise InputError(
            f"actions= sets {', '.join(grid)}, and the data's actions are {', '.join(names)}. Give policy= if, and "
            "only if, some are left for it to set. To move a policy's actions, give shifts=."
        )
    base = None if policy is None else checked(problem, policy)
    points = torch.tensor(
        [grid.get(name, [0.0] * len(next(iter(grid.values())))) for name in names], dtype=torch.double
    )
    follows = torch.tensor([shifted or name not in grid for name in names])
    if base is not None and base.shifts:
        raise InputError("A curve cannot move a shift further. Leave out policy=, and give the amounts as shifts=.")
    sources = [shift(point) if shifted and base is None else _Moved(base, follows, point) for point in points.T]
    learner = Learner(problem)
    found = list(valued(learner, [problem.policy(x, shifts=True) for x in sources], (), "curve", progress))
    logging = [infer_estimate(x) for x in logging_value(problem, learner.settings)]

    def drawn(outcome: int, results: list[Evaluation]) -> Curve:
        if not shifted:
            results = [_within_bounds(data, x, point, ~follows) for x, point in zip(results, points.T, strict=True)]
        together = correlation([x.scores[outcome] for x in found], results).tolist()
        return Curve(grid, shifted, results, logging[outcome], together, about(problem, data, outcome))

    costs = {name: drawn(at, [x.result.costs[name] for x in found]) for at, name in enumerate(data.cost_names, 1)}
    logging[0] = with_costs(logging[0], {name: x.logging for name, x in costs.items()})
    return replace(drawn(0, [x.result for x in found]), costs=costs)


class _Moved(nn.Module):
    """`offsets` [A], plus the policy's own action in those that it `follows`."""

    def __init__(self, base: Policy | None, follows: Tensor, offsets: Tensor) -> None:
        super().__init__()
        self.base, self.follows, self.offsets = base, follows, offsets
        self.time_varying = base is not None and base.time_varying
        set_origin(self, None if base is None else origin_of(base.owner))

    def forward(self, observations: Tensor, steps: Any = None) -> Tensor:
        offsets = self.offsets.to(observations).expand(len(observations), -1)
        if self.base is None:
            return offsets
        return offsets + self.base(observations, steps) * self.follows.to(observations)


def _within_bounds(data: Dataset, result: Evaluation, point: Tensor, constant: Tensor) -> Evaluation:
    """An action beyond the bounds is clipped, and its value would pass for that of the action asked for."""
    if data.action_bounds is None:
        return result
    low, high = data.action_bounds
    if not (((point.to(low) < low) | (point.to(low) > high)) & constant.to(low.device)).any():
        return result
    note = "The action is outside the data's action_bounds, so this is the value of the nearest one inside."
    return replace(result, reliable=False, warnings=[note, *result.warnings])


def _grid(problem: Problem, given: Any, names: list[str], shifted: bool) -> Grid:
    keyword = "shifts" if shifted else "actions"
    if given is None and len(names) == 1:
        given = {names[0]: None}
    if isinstance(given, str):
        given = {given: None}
    if isinstance(given, Mapping):
        spellings = {fold(name): name for name in names} | {name: name for name in names}
        for name in (name for name in given if name not in spellings and fold(name) not in spellings):
            raise unknown("action", name, names)
        chosen = {spellings[name if name in spellings else fold(name)]: x for name, x in given.items()}
        columns = [_usual(problem, names.index(name), shifted) if x is None else x for name, x in chosen.items()]
        names, points = list(chosen), _numbers(columns, broadcast=True).T
    else:
        points = _numbers(given)
        points = points.reshape(-1, 1) if points.ndim < 2 else points
    if points.ndim != 2 or points.shape[1] != len(names) or not points.size or not np.isfinite(points).all():
        several = f"rows of {len(names)} finite numbers, or a dict such as {{{names[0]!r}: [0, 1]}}" if names else ""
        remedy = "a list of finite numbers, such as [0, 1, 2]" if len(names) < 2 else several
        raise InputError(f"{keyword} is {str(given)[:60]}. Give {remedy}.")
    return dict(zip(names, points.T.tolist(), strict=True))


def _numbers(given: Any, broadcast: bool = False) -> np.ndarray:
    """What is not an array of numbers comes back as NaN."""
    try:
        if broadcast:
            return np.stack(np.broadcast_arrays(*(np.atleast_1d(_numbers(x)) for x in given)))
        array = given.numpy(force=True) if isinstance(given, Tensor) else np.asarray(given)
        return as_written(array)
    except (TypeError, ValueError):
        return np.array(np.nan)


def _usual(problem: Problem, at: int, shifted: bool) -> list[float]:
    logged = as_written(problem.support.clip(problem.rows.actions[problem.rows.usable])[:, at].numpy(force=True))
    if len(distinct := np.unique(logged)) == 1:
        raise InputError(f"The logged action is always {distinct[0]:g}, so the logs hold no curve. Log other actions.")
    if shifted:
        return round_grid(-_REACH * logged.std(), _REACH * logged.std(), budgets.CURVE_POINTS)
    if len(distinct) <= budgets.CURVE_POINTS:
        return distinct.tolist()
    low, high = np.quantile(logged, _INNER)
    low, high = (low, high) if low < high else distinct[[0, -1]]
    return round_grid(low, high, budgets.CURVE_POINTS)


def round_grid(low: float, high: float, most: int) -> list[float]:
    """The multiples of a round step from `low` to `high`: as many as there can be, up to `most`."""
    power = math.floor(math.log10((high - low) / most))
    grids = (
        [float(f"{k * step}e{power}") for k in range(math.ceil(low / size), math.floor(high / size) + 1)]
        for step in (1, 2, 2.5, 5, 10)
        for size in [step * 10.0**power]
    )
    return next((grid for grid in grids if len(grid) <= most), [low, high])
