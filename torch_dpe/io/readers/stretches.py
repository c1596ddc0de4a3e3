"""Episodes that are kept apart, in a list or along an array's first axis, laid end to end."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError
from ..layout import as_array, concatenate, in_memory, leaves, mapped, take
from ..log import counted
from .fields import Fields, rows_in

END_FLAGS = ("terminals", "timeouts", "dones")
LABELS = ("episode", "groups", "weights")  # of which an episode may have just one


def unstacked(fields: Fields, source: str, notes: list[str]) -> Fields | None:
    """As `end_to_end`, if the arrays are `[episodes, steps, ...]` or are lists of episodes' arrays."""
    rewards = fields["rewards"]
    if isinstance(rewards, list) and rewards and all(np.ndim(part) for part in rewards):
        if len(lengths := set(map(len, rewards))) > 1:
            return end_to_end(_split(fields, len(rewards)), source, notes)
        rewards = rewards if lengths == {1} else np.asarray(rewards)
    shape = as_array(rewards, "rewards").shape
    if len(shape) < 2 or shape[1] == 1 or any(size != 1 for size in shape[2:]):
        return None
    actions, observations = (_first(fields[name], name).shape for name in ("actions", "observations"))
    if actions[:2] != shape[:2] or observations[:2] not in (shape[:2], (shape[0], shape[1] + 1), _longer(shape)):
        return None
    if len(observations) == 2 and any(np.ndim(fields[role]) == 1 for role in END_FLAGS if role in fields):
        return None  # as likely several rewards for each row
    fields = {role: mapped(in_memory, values) for role, values in fields.items()}
    if _time_comes_first(fields, shape):
        notes.append("The arrays are read as [steps, environments, ...], which is how their rows follow on.")
        fields = {role: mapped(lambda x: x.swapaxes(0, 1) if x.ndim > 1 else x, part) for role, part in fields.items()}
    episodes, steps = fields["rewards"].shape[:2]
    whole = episodes * steps > 0 and all(x.shape[:2] == (episodes, steps) for _, x in leaves(fields))
    if (
        not whole
        or fields.keys() & {"mask", "lengths", "splits"}
        or np.isnan(as_array(fields["rewards"], "rewards")).any()
    ):
        return end_to_end(_split(fields, episodes), source, notes)
    # With no padding, a view will do.
    return mapped(lambda x: x.reshape(episodes * steps, *x.shape[2:]), fields) | {"stretches": np.full(episodes, steps)}


def end_to_end(stretches: list[Fields], source: str, notes: list[str], *, whole: bool = False) -> Fields:
    """One set of flat fields. It gains `stretches`, their lengths, and for whole episodes an id."""
    for index, stretch in enumerate(stretches):
        if absent := stretches[0].keys() ^ stretch.keys():
            raise InputError(f"Only one of episodes 0 and {index} has {min(absent)}. Give them all the same keys.")
    rows = [_by_row(stretch, index) for index, stretch in enumerate(stretches)]
    steps = [_steps(stretch) for stretch in rows]
    if padding := sum(len(stretch["rewards"]) for stretch in rows) - sum(map(np.count_nonzero, steps)):
        notes.append(f"Dropped {counted(padding, 'row')}: padding.")
    rows = [stretch if keep.all() else take(stretch, keep) for stretch, keep in zip(rows, steps, strict=True)]
    rows = [stretch for stretch in rows if len(stretch["rewards"])]
    if not rows:
        raise InputError(f"The {source} is empty. Give at least one logged episode.")
    for stretch in rows:
        stretch.pop("mask", None)
        stretch.pop("lengths", None)
    try:
        if any(stretch.keys() != rows[0].keys() for stretch in rows):
            raise ValueError("only some have a final observation")
        fields = concatenate(rows)
    except (ValueError, KeyError) as error:
        raise InputError(f"The episodes differ in shape ({error}). Load those of one task only.") from error
    for _, array in leaves({role: fields[role] for role in fields.keys() & {"observations", "next_observations"}}):
        array.flags.writeable = False  # these are copies already, so the data set may keep them
    fields["stretches"] = np.array([len(stretch["rewards"]) for stretch in rows])
    if whole:
        fields["episode"] = np.arange(len(rows)).repeat(fields["stretches"])
    return fields


def _longer(shape: tuple[int, ...]) -> tuple[int, int]:
    return shape[0] + 1, shape[1]


def _first(values: Any, name: str) -> Any:
    return as_array(next(leaves(values))[1], name)


def _time_comes_first(fields: Fields, shape: tuple[int, ...]) -> bool:
    """A vector environment's log has time first, which only its successors or final observations can show."""
    observations = _first(fields["observations"], "observations")
    if observations.shape[:2] != shape[:2]:
        return observations.shape[:2] == _longer(shape)
    if "next_observations" not in fields:
        return False
    successors = _first(fields["next_observations"], "next_observations")
    if successors.shape != observations.shape or len(successors) == 1:
        return False
    return bool((successors[:-1] == observations[1:]).mean() > (successors[:, :-1] == observations[:, 1:]).mean())


def _split(fields: Fields, count: int) -> list[Fields]:
    for role in fields.keys() & {"groups", "weights"}:
        if len(fields[role]) != count:  # one for each row, end to end
            lengths = np.array([len(part) for part in fields["rewards"]])
            if len(fields[role]) == lengths.sum():
                fields = fields | {role: np.split(np.asarray(fields[role]), lengths.cumsum()[:-1])}
    for role, values in fields.items():
        for _, array in leaves(values):
            if (found := len(array) if hasattr(array, "__len__") else 1) != count:
                raise InputError(f"{role} has {counted(found, 'episode')}, but rewards has {count:,}. Give as many.")
    return [mapped(lambda array, at=at: array[at], fields) for at in range(count)]  # type: ignore[misc]


def _by_row(stretch: Fields, index: int) -> Fields:
    """Every field with one entry for each step."""
    steps = rows_in(stretch["rewards"], f"rewards of episode {index}")
    result = {role: mapped(in_memory, _columns(values)) for role, values in stretch.items() if role != "splits"}
    for role, values in result.items():
        if role in END_FLAGS and values.size == 1:  # one flag for the whole episode
            result[role] = np.where(np.arange(steps) == steps - 1, values.reshape(()), 0)
        elif role in (*LABELS, "lengths") and values.size == 1:
            result[role] = values.reshape(1).repeat(steps)
    observations = result["observations"]
    if rows_in(observations, "observations") == steps + 1 and "next_observations" not in result:
        result["observations"] = take(observations, slice(-1))
        result["next_observations"] = take(observations, slice(1, None))
    for path, array in leaves(result):
        if (found := len(array) if array.ndim else 1) != steps or not array.ndim:
            raise InputError(
                f"Episode {index} has {counted(steps, 'reward')} but {found} {path[0]}. Give one for each step, and "
                "at most one more observation."
            )
    return result


def _columns(values: Any) -> Any:
    """A list of dict observations as a dict of lists."""
    if isinstance(values, list) and values and isinstance(values[0], Mapping):
        keys = dict.fromkeys(key for row in values for key in row)
        if odd := [key for key in keys if not all(key in row for row in values)]:
            raise InputError(f"Only some of an episode's steps have {odd[0]!r}. Give them all the same keys.")
        return {key: _columns([row[key] for row in values]) for key in keys}
    return values


def _steps(stretch: Fields) -> np.ndarray:
    """Which rows are steps, and not padding, by the stretch's length, its mask or a tail of NaN."""
    count = len(stretch["rewards"])
    keep = np.ones(count, bool)
    if count == 0:
        return keep
    if "lengths" in stretch:
        keep &= np.arange(count) < stretch["lengths"]
    if "mask" in stretch and stretch["mask"].size == count:
        mask = stretch["mask"].reshape(count) != 0
        ended = [stretch[role].reshape(count) != 0 for role in ("terminals", "dones") if role in stretch]
        # Some call 1 - done a mask. That hides steps that are real, and no padding.
        if not any((mask == ~flags).all() for flags in ended) and (np.diff(mask).sum() <= 1):
            keep &= mask
    actions = stretch["actions"]
    if isinstance(actions, np.ndarray) and actions.dtype.kind == "f" and stretch["rewards"].dtype.kind == "f":
        empty = np.isnan(actions.reshape(count, -1)).all(1) & np.isnan(stretch["rewards"].reshape(count, -1)).all(1)
        keep &= ~np.minimum.accumulate(empty[::-1])[::-1]
    return keep
