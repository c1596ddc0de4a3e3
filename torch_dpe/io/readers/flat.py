"""Rows end to end, with any of the usual marks of where their episodes start and stop."""

from contextlib import suppress
from typing import Any

import numpy as np

from ...errors import InputError
from ..columns import after_endings, as_labels, flags, one_column
from ..layout import as_array, take
from ..log import FIT_THEM_ALL, Log
from .fields import Fields, Roles, rows_in

MARKS = {"terminals", "timeouts", "dones", "ends", "starts", "finals", "episode", "lengths", "splits"}
FLAGS = ("terminals", "timeouts", "dones", "ends", "starts", "finals", "absorbing")
ROWS = ("observations", "actions", "rewards", "next_observations", "log_probs", "costs", "groups", "weights")


def read_flat(source: str, fields: Fields, roles: Roles) -> Log:
    count = rows_in(fields["rewards"], "rewards")
    lengths = _lengths(fields, count)
    marks = {role: _flags(fields[role], roles.keys.get(role, role), count, lengths) for role in FLAGS if role in fields}
    rows: Fields = {role: fields.get(role) for role in ROWS}
    log = Log(source, **rows, terminals=None, raw=True, notes=roles.notes, rllib=roles.rllib)
    log.cut_at_jumps = "timeouts" not in fields
    if "densities" in fields:
        log.log_probs = _logarithms(fields["densities"], roles.keys["densities"], log)
    if count == 0:
        return log

    ids = _ids(fields, roles, count)
    stops = np.zeros(count, bool)
    if lengths is not None:
        stops[lengths.cumsum() - 1] = True
    if ids is not None:
        order, stops = _by_episode(ids, fields.get("time"), marks, stops, log)
        if order is not None:
            marks = take(marks, order)
            keep_rows(log, order, count)
    elif "time" in roles.named:
        order = np.asarray(fields["time"]).reshape(count).argsort(kind="stable")
        marks = take(marks, order)
        keep_rows(log, order, count)
    if "starts" in marks:
        stops |= np.append(marks["starts"][1:], True)
    stops |= marks.get("ends", False) | marks.get("finals", False)

    _read_endings(log, marks, stops)
    _split_observations(log, count)
    if "mask" in fields:
        log.notes.append(f"Made no use of {roles.keys['mask']!r}, which marks padding only in episodes kept apart.")
    if "finals" in marks and log.next_observations is None:
        _drop_finals(log, marks["finals"], marks.get("absorbing"))
    elif "absorbing" in marks and "terminals" not in marks:
        log.terminals, log.timeouts = marks["absorbing"], log.timeouts & ~marks["absorbing"]
    elif "episode" in roles.named:  # an id that was merely found may be an environment's
        _drop_after_endings(log)
    return log


def keep_rows(log: Log, rows: np.ndarray, count: int) -> None:
    """Keep only `rows` of the `count` that the log has, in that order."""
    for name in (*ROWS, "terminals", "timeouts", "ends"):
        if (values := getattr(log, name)) is None:
            continue
        if name in ("groups", "weights"):
            setattr(log, name, np.asarray(values)[rows] if len(values) == count else values)
        elif (found := rows_in(values, name)) == count:
            setattr(log, name, take(values, rows))
        else:
            raise InputError(
                f"{name} has {found:,} rows, but the rewards call for {count:,}. Give each field one row a step."
            )


def _lengths(fields: Fields, count: int) -> np.ndarray | None:
    """The lengths of the source's stretches, if it lists them or their first rows."""
    lengths: Any = fields.get("stretches", fields.get("lengths"))
    if "ends" in fields and np.size(fields["ends"]) < count and np.ravel(fields["ends"])[-1:].tolist() == [count]:
        lengths = np.diff(fields.pop("ends"), prepend=0)
    elif lengths is None and "splits" in fields and np.size(fields["splits"]) < count:
        lengths = np.diff(np.ravel(fields["splits"]), prepend=0, append=count)
    with suppress(ValueError, TypeError):
        if np.ndim(lengths) == 1 and np.sum(lengths) == count and np.min(lengths, initial=1) > 0:
            return np.asarray(lengths, int)
    if fields.keys() & MARKS <= {"lengths", "splits"} and "stretches" not in fields:
        raise InputError(f"The episodes' lengths, or indices, do not divide the {count:,} rows. Correct them.")
    return None


def _flags(values: Any, name: str, count: int, lengths: np.ndarray | None) -> np.ndarray:
    if lengths is None or rows_in(values, name) != len(lengths):
        return flags(values, name, count)
    result = np.zeros(count, bool)  # from one flag for each episode
    result[lengths.cumsum() - 1] = flags(values, name, len(lengths))
    return result


def _logarithms(densities: Any, name: str, log: Log) -> np.ndarray | None:
    values = np.zeros(1)
    with suppress(InputError):
        values = np.asarray(as_array(densities, name), float)
    if values.size == len(values) and (positive := values.ravel() > 0).any() and not positive.all():
        row = int(positive.argmin())
        raise InputError(
            f"{name}, row {row}, is {values.flat[row]:g}, but a logged action's density is positive. Correct it, or "
            f"remove its episode. If these are logarithms, give log_probs={name!r}. {FIT_THEM_ALL}"
        )
    if values.size != len(values) or not (values > 0).all():
        log.notes.append(f"Made no use of {name!r}, which is not one positive density a row. Propensities are fitted.")
        return None
    log.notes.append(f"Read {name!r} as the density of each logged action.")
    return np.log(values)


def _ids(fields: Fields, roles: Roles, count: int) -> np.ndarray | None:
    if "episode" not in fields:
        return None
    needed = "episode" in roles.named or not fields.keys() & MARKS - {"episode"}
    with suppress(*[InputError] * (not needed)):
        if len(ids := as_labels(fields["episode"], "episode")) != count:
            raise InputError(f"There are {len(ids):,} episode ids for {count:,} rows. Give one for each row.")
        return ids
    return None


def _by_episode(
    ids: np.ndarray, times: Any, marks: dict[str, np.ndarray], stops: np.ndarray, log: Log
) -> tuple[np.ndarray | None, np.ndarray]:
    """The order that puts each episode's rows together, if they are not, and in that order each one's last row."""
    count = len(ids)
    ended = np.logical_or.reduce([marks.get(role, stops & False) for role in ("terminals", "timeouts", "dones")])
    _, first, codes = np.unique(ids, return_index=True, return_inverse=True)
    owners = first[codes]  # episodes keep the order in which they first appear
    order = owners.argsort(kind="stable")
    if times is not None and np.size(times) == count:
        times = np.asarray(times).reshape(count)
        timed = np.lexsort((times, owners))
        if not ((np.diff(owners[timed]) == 0) & (times[timed][1:] == times[timed][:-1])).any():
            if (timed != order).any():  # ids that are used once each, and rows in no order
                return timed, np.append(np.diff(owners[timed]) != 0, True)
        else:  # an id is used again: its time starts over
            ended = ended.copy()
            ended[order[:-1]] |= times[order][1:] <= times[order][:-1]
            stops = stops | np.append(times[1:] <= times[:-1], True) & np.append(np.diff(owners) == 0, True)

    # An id that comes back after its end flag belongs to a new episode.
    again = ended[order[:-1]] & ((np.diff(order) != 1) | stops[order[:-1]])
    last = np.append((np.diff(owners[order]) != 0) | again, True)
    starts = order[np.append(True, last[:-1])]
    regrouped = starts[last.cumsum() - last].argsort(kind="stable")
    order, last = order[regrouped], last[regrouped]
    if (order == np.arange(count)).all():
        return None, last
    log.notes.append("Each episode's rows were brought together by their id, in the order in which they come.")
    return order, last


def _read_endings(log: Log, marks: dict[str, np.ndarray], stops: np.ndarray) -> None:
    """Fill in the flags from whichever marks of episodes the source has."""
    timeouts, dones = marks.get("timeouts", stops & False), marks.get("dones")
    if "terminals" in marks:
        log.terminals = marks["terminals"]
    elif dones is not None:
        log.terminals = dones & ~timeouts
    else:
        log.terminals = stops & False
        if "absorbing" not in marks:
            log.notes.append("No real endings are marked, so every episode is read as stopping at a time limit.")
    unmarked = "timeouts" not in marks and (dones is None or (dones == log.terminals).all())
    if unmarked and log.terminals.any() and not log.terminals.all():
        log.notes.append(
            "No time limits are marked, so every end flag is read as a real ending. If a time limit sets that flag "
            "too, as in imitation and LeRobot, give time_limit=."
        )
    log.timeouts = timeouts | (stops | (False if dones is None else dones)) & ~log.terminals
    log.ends = stops if stops.any() else None


def _split_observations(log: Log, count: int) -> None:
    """Observations that have each episode's final one among them."""
    last = log.terminals | log.timeouts
    last[-1] = True
    if log.next_observations is None and rows_in(log.observations, "observations") == count + last.sum():
        rows = np.arange(count) + last.cumsum() - last
        log.observations, log.next_observations = take(log.observations, rows), take(log.observations, rows + 1)


def _drop_finals(log: Log, finals: np.ndarray, absorbing: np.ndarray | None) -> None:
    """In RLDS, an episode's last row holds only its final observation."""
    count = len(finals)
    steps = np.flatnonzero(~finals)
    unfinished = log.ends | (np.arange(count) == count - 1)
    following = np.where(unfinished[steps], steps, steps + 1)
    successors = take(log.observations, following)
    real = log.terminals if absorbing is None else absorbing | log.terminals
    last = finals[following] | unfinished[steps]
    terminals = last & (real[following] | real[steps])
    closing = np.asarray(one_column(log.rewards, "rewards"), float).reshape(-1)[following]
    log.closing_rewards = np.where(finals[following] & np.isfinite(closing), closing, 0)
    keep_rows(log, steps, count)
    log.next_observations, log.terminals, log.timeouts, log.ends = successors, terminals, last & ~terminals, last
    log.has_final, log.raw, log.cut_at_jumps = finals[following][last], False, False
    log.dropped(finals.sum(), "each holds a final observation, with a dummy action and reward")


def _drop_after_endings(log: Log) -> None:
    """An episode with an id is over at its first real ending."""
    late = after_endings(log.terminals, log.ends)
    if late.any():
        log.ends = np.append(late[1:], False) | log.ends
        keep_rows(log, np.flatnonzero(~late), len(late))
        log.dropped(late.sum(), "they follow their episode's ending")
