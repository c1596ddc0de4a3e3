"""TorchRL's TensorDicts, from a roll-out, a collector or a replay buffer."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import InputError, unknown
from ..findings import Finding
from ..layout import as_array
from ..limits import left_out
from ..log import FITTED, Log
from .flat import keep_rows

BOOKKEEPING = {"reward", "done", "terminated", "truncated", "step_count", "is_init", "episode_reward", "traj_count"}
BOOKKEEPING |= {"mask", "traj_ids"}
LOG_PROBS = ("action_log_prob", "sample_log_prob")


def read_torchrl(
    batch: Any,
    /,
    *,
    observations: Any = None,
    actions: Any = "action",
    log_probs: Any = None,
    groups: Any = None,
    repair: bool = True,
) -> Log:
    """The keywords name entries, with a dot between the parts of a nested key."""
    if not batch.batch_size:
        raise InputError("The TensorDict has no batch dimensions. Set its batch_size, with time last.")
    if "time" in batch.names:
        batch = batch.permute(*sorted(range(batch.ndim), key=lambda axis: batch.names[axis] == "time"))
    entries = dict(batch.reshape(-1).flatten_keys(".").items())
    if "steps_to_next_obs" in entries and (entries["steps_to_next_obs"] > 1).any():
        raise InputError(
            "The TensorDict went through MultiStep, so its rewards and successors span several steps. "
            "Pass the data as they were before that: collect them without the postproc or the transform."
        )

    def get(key: str) -> np.ndarray:
        if key not in entries:
            raise unknown("TensorDict entry", key, entries)
        return as_array(entries[key], key)

    def flag(key: str) -> np.ndarray:
        values = get(key)
        if values.size != len(values):
            raise InputError(f"{key} has shape {list(values.shape)}. Select one agent's entries: one flag a step.")
        return values.reshape(-1).astype(bool)

    if observations is None:
        observations = _observation_keys(entries)
        if "observation" in entries:
            if others := [key for key in observations if key != "observation"]:
                raise left_out(others, ["observation"])
            observations = ["observation"]
    keys = sorted([observations] if isinstance(observations, str) else observations)
    done = flag("next.done")
    truncated = flag("next.truncated") if "next.truncated" in entries else np.zeros_like(done)
    log = Log(
        "TorchRL TensorDict",
        observations={key: get(key) for key in keys},
        actions=get(actions),
        rewards=get("next.reward"),
        terminals=flag("next.terminated") if "next.terminated" in entries else done & ~truncated,
        timeouts=done,
        next_observations={key: get(f"next.{key}") for key in keys},
        groups=get(groups) if isinstance(groups, str) else _flattened(groups, batch),
        cut_at_jumps=True,
        raw=True,
    )
    if log_probs != FITTED and (key := log_probs or next((key for key in LOG_PROBS if key in entries), None)):
        log.log_probs = get(key).sum(tuple(range(1, get(key).ndim)))  # some distributions give one a dimension
    if unused := [key for key in _observation_keys(entries) if key not in keys]:
        log.notes.append(f"The observations leave out {', '.join(unused)}. To use them, give observations=.")

    def column(*names: str) -> np.ndarray | None:
        found = (get(name) for name in names if name in entries)
        return next((values.reshape(-1) for values in found if values.size == len(values)), None)

    _arrange(log, column, max(batch.batch_size[-1], 1), repair)
    if keys == ["observation"]:  # one plain array, as from any other source
        log.observations, log.next_observations = log.observations[keys[0]], log.next_observations[keys[0]]
    return log


def _arrange(log: Log, column: Callable[..., np.ndarray | None], steps: int, repair: bool) -> None:
    """Put each episode's rows together, without the padding or the episodes that have lost their beginning."""
    count, done = len(log.rewards), log.timeouts
    if count == 0:
        return
    ids, counter = column("collector.traj_ids", "traj_ids"), column("step_count")
    mask = column("collector.mask", "mask")
    rows = np.flatnonzero(~(_repeats(log, steps) & repair) if mask is None else mask)
    log.dropped(count - len(rows), "padding")

    wrapped = count == steps and len(rows) == count and _has_wrapped(log, ids)
    if wrapped:  # the newest rows have overwritten the first ones, so start from an episode's end
        seams = np.flatnonzero(done[:-1] | ~_linked(log, rows[:-1], rows[1:]))
        rows = np.roll(rows, -1 - seams[-1] if len(seams) else 0)
    # A collector's ids rejoin the pieces of an episode that ran across batches.
    owners = rows // steps if ids is None else ids[rows]
    order = owners.argsort(kind="stable")
    rows, owners = rows[order], owners[order]
    if ids is not None and counter is not None and _once_each(owners, counter[rows]):
        rows = rows[np.lexsort((counter[rows], owners))]
    last = done[rows] | (np.diff(owners, append=owners[-1:] + 1) != 0)

    starts = np.append(True, last[:-1] | ~_linked(log, rows[:-1], rows[1:]))[: len(rows)]
    opening = counter == 0 if counter is not None else column("is_init")
    if opening is not None:
        headless = ~opening[rows][starts].astype(bool)[starts.cumsum() - 1]
    else:
        headless = (owners == owners[:1]) & (wrapped and ids is not None)
    if headless.mean() > 0.5:
        text = (
            "Most episodes in the TensorDict lack their first steps, as in a sample from a buffer, so the values are "
            "not those from the environment's starts. Pass all the batches in order, or buffer[:]."
        )
        log.findings.append(Finding(text))
        headless[:] = False
    headless &= repair
    keep_rows(log, rows[~headless], count)
    log.timeouts = last[~headless] & ~log.terminals
    log.dropped(headless.sum(), "their episodes have lost their beginning")


def _once_each(owners: np.ndarray, counter: np.ndarray) -> bool:
    """Whether no id has the same step twice, as it would if the logs of two collectors were joined."""
    return len(np.unique(np.column_stack([owners, counter]), axis=0)) == len(owners)


def _has_wrapped(log: Log, ids: np.ndarray | None) -> bool:
    """Whether a ring buffer's last row leads on to its first, or its ids fall back once to the oldest."""
    if not log.timeouts[-1] and len(log.timeouts) > 2 and _linked(log, np.array([-1]), np.array([0]))[0]:
        return not _linked(log, np.arange(len(log.timeouts) - 1), np.arange(1, len(log.timeouts))).all()
    return ids is not None and (np.diff(ids) < 0).sum() == 1 and ids[0] == ids[-1] + 1


def _linked(log: Log, rows: np.ndarray, following: np.ndarray) -> np.ndarray:
    """Whether each of `following` starts from the successor of its one of `rows`."""
    pairs = ((log.next_observations[key][rows], part[following]) for key, part in log.observations.items())
    same = [np.isclose(a, b, rtol=1e-5, atol=0).all(tuple(range(1, a.ndim))) for a, b in pairs]
    return np.logical_and.reduce([np.ones(len(rows), bool), *same])


def _repeats(log: Log, steps: int) -> np.ndarray:
    """A roll-out that waits for all its environments repeats the last row of those that are done."""
    done, count = log.timeouts, len(log.timeouts)
    same = np.append(False, done[1:] & done[:-1]) & (np.arange(count) % steps > 0)
    for part in (log.actions, log.rewards, *log.observations.values(), *log.next_observations.values()):
        same[1:] &= (part[1:] == part[:-1]).all(tuple(range(1, part.ndim)))
    tails = np.minimum.accumulate(same.reshape(-1, steps)[:, ::-1], 1)[:, ::-1]
    return tails.reshape(-1) & (count > steps)


def _flattened(groups: Any, batch: Any) -> Any:
    return np.reshape(groups, -1) if groups is not None and np.shape(groups) == tuple(batch.batch_size) else groups


def _observation_keys(entries: dict[str, Any]) -> list[str]:
    """What the environment returns at every step, less its bookkeeping."""
    return [key for key in entries if f"next.{key}" in entries and key.split(".")[-1] not in BOOKKEEPING]
