"""Flat arrays under D4RL's keys or their usual other names, in a mapping, an .npz file or an HDF5 file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError, unknown
from ..building import flags
from ..layout import as_array
from ..log import Log

KEYS = {
    "observations": ("observations", "observation", "obs", "states", "state"),
    "actions": ("actions", "action", "acts"),
    "rewards": ("rewards", "reward", "rews"),
    "terminals": ("terminals", "terminal", "terminations", "terminated"),
    "timeouts": ("timeouts", "timeout", "truncations", "truncated"),
    "next_observations": ("next_observations", "next_observation", "next_obs", "next_states", "next_state"),
    "log_probs": ("log_probs", "log_prob", "action_log_probs", "infos/action_log_probs"),
}
DONES = ("dones", "done")
ENDS = ("episode_terminals", "episode_ends")


def read_arrays(
    arrays: Mapping[str, Any],
    source: str = "mapping of arrays",
    /,
    *,
    observations: Any = None,
    actions: Any = None,
    rewards: str | None = None,
    terminals: str | None = None,
    timeouts: str | None = None,
    log_probs: str | None = None,
) -> Log:
    """The keywords name keys that are spelled in some other way."""
    chosen = dict(
        observations=observations,
        actions=actions,
        rewards=rewards,
        terminals=terminals,
        timeouts=timeouts,
        log_probs=log_probs,
    )
    fields = {
        name: _named(arrays, name, chosen[name]) if chosen.get(name) else _first(arrays, KEYS[name]) for name in KEYS
    }
    for name in ("observations", "actions", "rewards"):
        if fields[name] is None:
            raise InputError(f"The {source} has no {name!r}. {_keys(arrays)} Name the right one with {name}=.")
    log = Log(source, **fields, cut_at_jumps=fields["timeouts"] is None)
    _read_endings(arrays, log)
    if "infos/action_log_probs" in arrays and not log_probs:
        log.notes.append("In a set that mixes policies, infos/action_log_probs is not the density of the mixture.")
    return log


def _read_endings(arrays: Mapping[str, Any], log: Log) -> None:
    """Fill in the flags from whichever marks of episodes the source has."""
    count = len(as_array(log.rewards, "rewards"))

    def marks(keys: tuple[str, ...]) -> np.ndarray | None:
        key = next((key for key in keys if key in arrays), None)
        return None if key is None else flags(arrays[key], key, count)

    ends, dones = marks(ENDS), marks(DONES)
    if ends is None and (starts := marks(("episode_starts",))) is not None:
        ends = np.append(starts[1:], True)[:count]
    if log.terminals is None and dones is None and ends is None and log.timeouts is None:
        raise InputError(
            f"The {log.source} has no 'terminals', so its episodes cannot be told apart. {_keys(arrays)} "
            "Add terminals (true where an episode really ends) or timeouts (true where its log is cut short)."
        )
    timeouts = np.zeros(count, bool) if log.timeouts is None else flags(log.timeouts, "timeouts", count)
    if log.terminals is not None:
        log.terminals = flags(log.terminals, "terminals", count)
    elif dones is not None:
        log.terminals = dones & ~timeouts
    else:
        log.terminals = np.zeros(count, bool)
        log.notes.append("No real endings are marked, so every episode is read as stopping at a time limit.")
    if log.timeouts is None and ends is None and (dones is None or (dones == log.terminals).all()):
        log.notes.append("No time limits are marked, so every end flag is read as a real ending.")
    for extra in (ends, dones):
        if extra is not None:
            timeouts |= extra & ~log.terminals
    log.timeouts = timeouts


def _first(arrays: Mapping[str, Any], keys: tuple[str, ...]) -> Any:
    return next((arrays[key] for key in keys if key in arrays), None)


def _named(arrays: Mapping[str, Any], name: str, keys: Any) -> Any:
    keys = [keys] if isinstance(keys, str) else list(keys)
    for key in keys:
        if key not in arrays:
            raise unknown(f"key for {name}", key, map(str, arrays))
    if len(keys) > 1:
        raise InputError(f"{name}= names {len(keys)} keys, but only a table has columns to join. Name one array.")
    return arrays[keys[0]]


def _keys(arrays: Mapping[str, Any]) -> str:
    return f"Its keys are: {', '.join(list(map(str, arrays))[:40]) or 'none'}."
