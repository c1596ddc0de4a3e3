"""Which new rows are unlike the logs, from a fitted summary that a policy can carry about."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from ..data.dataset import Dataset
from ..model.coverage import Coverage
from ..networks.fitted import of_fold
from ..networks.tensors import chunked
from ..policies.origin import Origin
from ..problem.options import Options
from ..problem.pool import Pool
from ..problem.problem import Problem
from ..settings import thresholds

_PREFIX = "coverage."


def summary_of(pool: Pool) -> dict[str, Tensor]:
    """For `Origin.summaries`. New rows come with no time step, and any of their columns may be odd."""
    observations = torch.ones(pool.rows.observations.shape[1] + 1, dtype=torch.bool, device=pool.fold.device)
    observations[-1] = False
    coverage = Coverage.of(pool, observations, torch.zeros_like(observations[:-1]))
    return {_PREFIX + name: x for name, x in coverage.tensors().items()}


def summary_of_rows(observations: Tensor, actions: Tensor | None) -> dict[str, Tensor]:
    """Each row stands alone, so that any logs will do. With no `actions`, the summary marks only states."""
    if len(observations) < thresholds.FEWEST_EPISODES:
        return {}
    ends = torch.ones(len(observations), dtype=torch.bool)
    given = torch.zeros_like(observations[:, :1]) if actions is None else actions
    data = Dataset(observations, given, given[:, 0], terminals=ends, timeouts=~ends)
    summary = summary_of(Problem.of(data, Options()).pool)
    if actions is None:
        summary[f"{_PREFIX}edges"][-1] = torch.inf
    return summary


def unlike(observations: Tensor, actions: Tensor, origin: Origin) -> Tensor:
    """Which rows are outside the logs, or have a value beyond the logged range. An export knows only the ranges."""
    marks = _outside(observations, origin.codebook["observation_ranges"])
    if "action_ranges" in origin.codebook:
        marks |= _outside(actions, origin.codebook["action_ranges"])
    if (coverage := _coverage(origin.summaries)) is None or not len(marks):
        return marks
    judged = actions[:, : len(coverage.warp.bent)]
    leaves = chunked(of_fold(coverage.leaves, 0), observations, judged, torch.zeros_like(marks, dtype=torch.int64))
    return marks | (leaves.amax(1) > 0.5)


def _coverage(summaries: Mapping[str, Tensor]) -> Coverage | None:
    own = {name.removeprefix(_PREFIX): x for name, x in summaries.items() if name.startswith(_PREFIX)}
    return Coverage.from_tensors(own) if own else None


def _outside(values: Tensor, ranges: list[list[float]]) -> Tensor:
    low, high = values.new_tensor(ranges)
    margin = thresholds.BEYOND_LOGGED_RANGE * (high - low) + 1e-6 * high.abs()
    return ((values < low - margin) | (values > high + margin)).any(1)
