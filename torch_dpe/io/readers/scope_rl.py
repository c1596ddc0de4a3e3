"""SCOPE-RL's logged dicts, in which `done` is any ending and `terminal` is the time limit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError
from ..columns import after_endings, flags
from ..layout import as_array
from ..log import Log


def read_scope_rl(logged: Mapping[str, Any], /) -> Log:
    if logged.get("action_type") == "discrete":
        raise InputError(
            "The SCOPE-RL data have discrete actions. torch_dpe needs continuous ones: use SCOPE-RL's own."
        )
    if absent := [key for key in ("state", "action", "reward", "done", "terminal") if logged.get(key) is None]:
        raise InputError(f"The SCOPE-RL dict has no {absent[0]!r}. Pass the whole logged data set.")
    count = len(as_array(logged["reward"], "reward"))
    last = _last_rows(logged["step_per_trajectory"], count)
    done, limit = (flags(logged[key], key, count) for key in ("done", "terminal"))
    # `obtain_episodes` flags every trajectory's last row, and keeps stepping a finished episode to fill it.
    keep = ~after_endings(done, last) if done[last].all() else np.ones_like(done)
    terminals = done & ~limit
    timeouts = (limit | last) & ~terminals

    def kept(key: str) -> np.ndarray:
        values = as_array(logged[key], key)
        if len(values) != count:
            raise InputError(f"{key} has {len(values)} rows, but reward has {count}. Give one row for each step.")
        return values[keep]

    log = Log("SCOPE-RL logged dict", kept("state"), kept("action"), kept("reward"), terminals[keep], timeouts[keep])
    log.dropped((~keep).sum(), "they fill a trajectory after its episode ended")
    if logged.get("pscore") is not None and count:
        scores = kept("pscore").reshape(keep.sum(), -1)
        if (wrong := ~(scores > 0).all(1)).any():
            row = np.flatnonzero(keep)[wrong.argmax()]
            raise InputError(f"pscore, row {row}, is not positive. Correct it, or set pscore to None.")
        repeated = (scores == scores[:, :1]).all()
        log.log_probs = np.log(scores[:, 0]) if repeated else np.log(scores).sum(1)
        if scores.shape[1] > 1:
            meaning = "each the joint density, as they are equal" if repeated else "one density a dimension"
            log.notes.append(f"The columns of pscore are read as {meaning}.")
    for key, name in (("state_keys", "observation_names"), ("action_keys", "action_names")):
        if logged.get(key) is not None and (len(logged[key]),) == np.shape(logged[key.removesuffix("_keys")])[1:]:
            log.metadata[name] = list(map(str, logged[key]))
    return log


def _last_rows(steps: Any, count: int) -> np.ndarray:
    """`steps` is the length of every trajectory, or a list of their lengths."""
    lengths = np.ravel(steps)
    if lengths.dtype.kind in "iuf" and lengths.size == 1 and lengths[0] >= 1:
        lengths = lengths.repeat(count // int(lengths[0]))
    if lengths.dtype.kind not in "iuf" or (lengths < 1).any() or lengths.sum() != count:
        raise InputError(
            f"The {count} rows do not divide into trajectories of {str(steps)[:60]}. Correct step_per_trajectory."
        )
    return np.isin(np.arange(1, count + 1), lengths.cumsum())
