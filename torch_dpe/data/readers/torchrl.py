"""TorchRL's TensorDicts, from a roll-out or a collector."""

from typing import Any

import numpy as np

from ...errors import InputError, unknown
from ..layout import as_array
from ..log import Log

BOOKKEEPING = {"reward", "done", "terminated", "truncated", "step_count", "is_init", "episode_reward", "traj_count"}
LOG_PROBS = ("action_log_prob", "sample_log_prob")


def read_torchrl(batch: Any, /, *, observations: Any = None, actions: Any = "action", log_probs: Any = None) -> Log:
    """The keywords name entries, with a dot between the parts of a nested key."""
    if not batch.batch_size:
        raise InputError("The TensorDict has no batch dimensions. Set its batch_size, with time last.")
    if "time" in batch.names:
        batch = batch.permute(*sorted(range(batch.ndim), key=lambda axis: batch.names[axis] == "time"))
    steps = batch.batch_size[-1]
    entries = dict(batch.reshape(-1).flatten_keys(".").items())

    def get(key: str) -> np.ndarray:
        if key not in entries:
            raise unknown("TensorDict entry", key, entries)
        return as_array(entries[key], key)

    rows = np.flatnonzero(get("collector.mask")) if "collector.mask" in entries else np.arange(batch.numel())
    # A collector's ids rejoin the pieces of an episode that ran across batches.
    ids = get("collector.traj_ids").reshape(-1)[rows] if "collector.traj_ids" in entries else rows // max(steps, 1)
    order = ids.argsort(kind="stable")
    rows, ids = rows[order], ids[order]

    def flag(key: str) -> np.ndarray:
        values = get(key)[rows]
        if values.size != len(rows):
            raise InputError(f"{key} has shape {list(values.shape)}. Select one agent's entries: one flag a step.")
        return values.reshape(-1).astype(bool)

    if observations is None:
        observations = ["observation"] if "observation" in entries else _observation_keys(entries)
    keys = [observations] if isinstance(observations, str) else list(observations)
    done = flag("next.done")
    truncated = flag("next.truncated") if "next.truncated" in entries else np.zeros_like(done)
    terminals = flag("next.terminated") if "next.terminated" in entries else done & ~truncated
    log = Log(
        "TorchRL TensorDict",
        observations={key: get(key)[rows] for key in keys},
        actions=get(actions)[rows],
        rewards=get("next.reward")[rows],
        terminals=terminals,
        timeouts=(done | (np.diff(ids, append=-2) != 0)) & ~terminals,
        next_observations={key: get(f"next.{key}")[rows] for key in keys},
        cut_at_jumps=True,
    )
    if keys == ["observation"]:  # one plain array, as from any other source
        log.observations, log.next_observations = log.observations[keys[0]], log.next_observations[keys[0]]
    if key := log_probs or next((key for key in LOG_PROBS if key in entries), None):
        densities = get(key)[rows]
        log.log_probs = densities.sum(tuple(range(1, densities.ndim)))  # some distributions give one a dimension
    if left_out := [key for key in _observation_keys(entries) if key not in keys]:
        log.notes.append(f"The observations leave out {', '.join(left_out)}. To use them, give observations=.")
    log.dropped(batch.numel() - len(rows), "padding")
    return log


def _observation_keys(entries: dict[str, Any]) -> list[str]:
    """What the environment returns at every step, less its bookkeeping."""
    return [key for key in entries if f"next.{key}" in entries and key.split(".")[-1] not in BOOKKEEPING]
