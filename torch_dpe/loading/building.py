"""From a reader's Log to a Dataset: every check that all formats share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.dataset import Dataset, hosts_of
from ..data.endings import jumps, with_time_limit
from ..data.groups import with_groups, with_weights
from ..errors import InputError
from ..io.columns import check_continuous, check_length, flags, one_column
from ..io.layout import Layout, arrange, as_array, column_names, describe, in_memory, label, order_notes
from ..io.limits import check_observations
from ..io.log import LOST_ACTIONS, Log, counted
from ..io.memory import as_tensor, chunks, side_by_side
from .censoring import censored
from .propensities import without_placeholders
from .repairs import repair, with_closing_rewards

DTYPES: dict[torch.dtype, np.dtype] = {torch.float32: np.dtype("float32"), torch.float64: np.dtype("float64")}
_NUMBERS = (
    *("observations", "actions", "rewards", "log_probs", "successors"),
    *("costs", "weights", "unfinished_starts", "unfinished_weights"),
)


def build(log: Log, dtype: torch.dtype, time_limit: int | None = None, mend: bool = True) -> Dataset:
    """Check a log and make it a Dataset. The log's arrays are never written to."""
    data = _rows(log, dtype)
    limits = data.timeouts if log.ends is None else data.timeouts | as_tensor(log.ends)
    data = _settle_flags(data, log.cut_at_jumps)
    if log.has_final is not None and data.successors is not None:
        data = replace(data, has_final=as_tensor(flags(log.has_final, "has_final", data.num_episodes)))
    if log.saved:
        return _restored(data, log)

    if log.closing_rewards is not None:
        data = with_closing_rewards(data, log.closing_rewards, mend)
    count, kept = len(data), np.ones(len(data), bool)
    if log.raw and mend:
        data, kept = repair(data, limits, stretches=log.ends is not None, time_limit=time_limit)
    if time_limit is not None and not (log.groups is None and log.weights is None):
        data = with_time_limit(data, time_limit)  # they may change where nothing else ends an episode
    for values, attach in ((log.groups, with_groups), (log.weights, with_weights)):
        if values is not None:
            values = in_memory(values)
            data = attach(data, values[kept] if values.shape[:1] == (count,) else values)
    if log.extras:
        ends = log.terminals | log.timeouts
        sources = (ends.cumsum() - ends)[kept][data.offsets[:-1].numpy()]
        data = replace(data, extras={name: values[sources] for name, values in log.extras.items()})
    if log.lost is not None:
        lost, actions = (as_tensor(x[kept])[data.offsets[1:] - 1] for x in (log.lost, log.lost_actions))
        data = censored(data, lost, actions.to(dtype))
    return without_placeholders(data) if mend else data


def _rows(log: Log, dtype: torch.dtype) -> Dataset:
    """The log's arrays as checked tensors, with the flags as the source set them."""
    numbers = DTYPES[dtype]
    count = len(as_array(log.rewards, "rewards"))
    if count == 0:
        raise InputError("The data set is empty: rewards has no rows. Give at least one logged episode.")
    if isinstance(log.actions, dict | tuple):
        raise InputError("actions is a mapping or tuple. Join its parts into one array of shape [N, A].")

    def matrix(values: Any, name: str, layout: Layout) -> Tensor:
        parts = arrange(values, name, layout)
        if name == "observations" and not log.saved:
            check_observations(parts, [label(name, entry["path"]) for entry in layout])
        return as_tensor(_finite(parts, name, count, numbers))

    def vector(values: Any, name: str) -> Tensor:
        return as_tensor(_finite([one_column(values, name)], name, count, numbers).reshape(count))

    layout, notes = describe(log.observations, "observations", log.observation_space), list(log.notes)
    if keys := log.observation_keys:
        layout.sort(key=lambda entry: keys.index(entry["path"][0]))
    else:
        notes += order_notes(log.observations if log.observation_space is None else log.observation_space)
    action_layout = describe(log.actions, "actions")
    observations = matrix(log.observations, "observations", layout)
    actions = matrix(log.actions, "actions", action_layout)
    successors = None if log.next_observations is None else matrix(log.next_observations, "next_observations", layout)
    costs, cost_names = _costs(log.costs or {}, count, numbers)
    return Dataset(
        observations=observations,
        actions=actions,
        rewards=vector(log.rewards, "rewards"),
        terminals=as_tensor(flags(log.terminals, "terminals", count)),
        timeouts=as_tensor(np.zeros(count, bool) if log.timeouts is None else flags(log.timeouts, "timeouts", count)),
        log_probs=None if log.log_probs is None else vector(log.log_probs, "log_probs"),
        successors=successors,
        action_bounds=None if log.action_bounds is None else bounds(log.action_bounds, actions.shape[1], dtype),
        notes=tuple(notes),
        metadata={
            "source": log.source,
            "observation_names": column_names("observation", layout),
            "action_names": column_names("action", action_layout),
            "observation_layout": layout,
            **log.metadata,
        },
        continuing=log.continuing,
        history=log.history,
        findings=tuple(log.findings),
        costs=costs,
        cost_names=cost_names,
    )


def _settle_flags(data: Dataset, cut_at_jumps: bool) -> Dataset:
    """Give each episode's last row exactly one flag."""
    notes, terminals = list(data.notes), data.terminals
    if both := int((terminals & data.timeouts).count_nonzero()):
        notes.append(f"Both flags are set in {counted(both, 'row')}: read as a real ending, not a time limit.")
    timeouts = data.timeouts & ~terminals
    if cut_at_jumps and data.successors is not None:
        cuts = jumps(data.observations, data.successors) & ~terminals & ~timeouts
        if found := int(cuts.count_nonzero()):
            notes.append(f"Inferred {counted(found, 'time limit')} where the next row is not a row's successor.")
            timeouts |= cuts
    if not (terminals[-1] or timeouts[-1]):
        notes.append("The last row has no end flag: read as a time limit.")
        timeouts[-1] = True
    return replace(data, timeouts=timeouts, notes=tuple(notes))


def _costs(costs: Mapping[str, Any], count: int, dtype: np.dtype) -> tuple[Tensor | None, tuple[str, ...]]:
    """A key with several numbers in each row gives the costs `key[0]`, `key[1]` and so on."""
    blocks = {name: _finite([as_array(values, name)], name, count, dtype) for name, values in costs.items()}
    widths = {name: block.shape[1] for name, block in blocks.items()}
    names = tuple(name if width == 1 else f"{name}[{at}]" for name, width in widths.items() for at in range(width))
    return as_tensor(np.hstack(list(blocks.values()))) if blocks else None, names


def _restored(data: Dataset, log: Log) -> Dataset:
    """With a saved data set's other arrays."""
    if (groups := log.groups) is not None:
        if groups.shape != (data.num_episodes,) or not np.array_equal(
            found := np.unique(groups), np.arange(len(found))
        ):
            raise InputError("The saved groups do not number the episodes from 0. Save the data set again.")
        data = replace(data, groups=torch.tensor(groups, dtype=torch.int64))
    if log.weights is not None:
        data = with_weights(data, log.weights)
    if log.lost_actions is not None:
        if log.lost_actions.shape != data.actions.shape:
            raise InputError("The saved actions of lost episodes do not fit the rows. Save the data set again.")
        data = replace(data, lost_actions=torch.tensor(log.lost_actions).to(data.actions))
    if not log.unfinished:
        return data
    arrays: dict[str, Any] = {name: torch.tensor(as_array(x, name)) for name, x in log.unfinished.items()}
    data = replace(data, **{name: x.long() if "hosts" in name else x.to(data.rewards) for name, x in arrays.items()})
    hosts, starts, weights = hosts_of(data), data.unfinished_starts, data.unfinished_weights
    sound = starts is not None and starts.shape == (*hosts.shape, data.observations.shape[1])
    sound = sound and (weights is None or weights.shape == hosts.shape)
    sound = sound and ((x := data.unfinished_actions) is None or x.shape == (*hosts.shape, data.actions.shape[1]))
    if not (sound and ((hosts >= 0) & (hosts < data.num_episodes)).all()):
        raise InputError("The saved unfinished starts do not fit the episodes. Save the data set again.")
    return data


def bounds(given: Any, width: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Low and high, each `[width]`, from a pair of numbers or vectors, or from a Box."""
    if hasattr(given, "sample"):
        check_continuous(given)
        given = given.low, given.high
    try:
        sides = [side.tolist() if hasattr(side, "tolist") else side for side in given]
        low, high = (torch.tensor(side, dtype=dtype).flatten().expand(width).clone() for side in sides)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"action_bounds is {given!r}. Give (low, high), each one number or one for each of the actions' "
            f"{counted(width, 'column')}."
        ) from error
    if not (low < high).all():
        column = int((low < high).int().argmin())
        raise InputError(
            f"action_bounds has low {low[column]:g} and high {high[column]:g} for action column {column}. "
            "Give (low, high) with low below high; an open side is -inf or inf."
        )
    return low, high


def converted(data: Dataset, dtype: torch.dtype) -> Dataset:
    """The same data set in another precision."""
    changes: dict[str, Any] = {}
    for name in _NUMBERS:
        if (x := getattr(data, name)) is not None:
            changes[name] = as_tensor(_finite([as_array(x, name)], name, len(x), DTYPES[dtype])).view_as(x)
    changes |= {name: x.to(dtype) for name in LOST_ACTIONS if (x := getattr(data, name)) is not None}
    if data.action_bounds is not None:
        changes["action_bounds"] = bounds(data.action_bounds, data.actions.shape[1], dtype)
    return replace(data, **changes)


def _finite(parts: list[Any], name: str, count: int, dtype: np.dtype) -> np.ndarray:
    if not parts or any(0 in part.shape[1:] for part in parts):
        raise InputError(f"{name} has no columns. Give at least one; a constant will do for observations.")
    check_length(parts[0], name, count)
    matrix = side_by_side(parts, dtype)
    for rows in chunks(matrix):
        if not (finite := np.isfinite(matrix[rows])).all():
            row, column = np.argwhere(~finite)[0] + (rows.start, 0)
            value = np.concatenate([np.ravel(part[row]) for part in parts])[column]
            where = f"{name}, row {row}" + (f", column {column}" if matrix.shape[1] > 1 else "")
            if np.isfinite(value):
                raise InputError(
                    f"{where}, is {value:g}: too large for {dtype}. Rescale it, or use dtype=torch.float64."
                )
            raise InputError(f"{where}, is {value}. Replace it with a finite number, or remove its episode.")
    return matrix
