"""Columns whose values differ by less than float32 can hold, such as seconds since 1970."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..data.dataset import Dataset
from ..errors import InputError
from ..io.layout import arrange, column_names, describe, in_memory
from ..io.log import Log

ROWS = 4_096  # that are looked at, in runs, so that neighbours in time are among them
RUN = 64
COARSE = 0.01  # of a column's standard deviation: the rounding error that is too much
MERGED = 20  # different values, from which losing half of them is no chance


def blurred_in_log(log: Log) -> str | None:
    """The name of the first column that float32 would blur."""
    roles = {"observation": log.observations, "action": log.actions, "reward": log.rewards}
    if log.weights is not None and (weights := in_memory(log.weights)).dtype.kind in "iuf":
        roles["weight"] = weights
    for role, values in [*roles.items(), *(log.costs or {}).items()]:
        layout = describe(values, f"{role}s" if role in roles else role)
        for at in blurred(arrange(values, f"{role}s", layout)):
            names = log.metadata.get(f"{role}_names", [log.metadata.get(f"{role}_name")])
            return names[at] if at < len(names) and names[at] else column_names(role, layout)[at]
    return None


def blurred_in_data(data: Dataset) -> str | None:
    observations, actions = data.observations, data.actions
    log = Log("data set", observations, actions, data.rewards, None, weights=data.weights, metadata=data.metadata)
    log.costs = None if data.costs is None else dict(zip(data.cost_names, data.costs.T, strict=True))
    return blurred_in_log(log)


def too_fine(name: str) -> InputError:
    return InputError(
        f"float32 cannot hold the differences in {name!r}, which are small beside its size. "
        "Leave out dtype=, or subtract a constant from that column."
    )


def blurred(parts: list[Any]) -> Iterator[int]:
    """The columns of arrays [N, ...], laid side by side, that float32 would blur."""
    start = 0
    for part in parts:
        if len(part) and part.dtype.itemsize >= 4 and part.dtype != np.float32:
            yield from (start + at for at, column in enumerate(_sampled_columns(part)) if _is_blurred(column))
        start += int(np.prod(part.shape[1:]))


def _sampled_columns(part: Any) -> Iterator[np.ndarray]:
    starts = np.linspace(0, len(part) - RUN, ROWS // RUN).astype(int)
    runs = [part[:]] if len(part) <= ROWS else [part[at : at + RUN] for at in starts]
    return (np.concatenate(x, dtype=float) for x in zip(*(run.reshape(len(run), -1).T for run in runs), strict=True))


def _is_blurred(column: np.ndarray) -> bool:
    values = np.unique(column[np.abs(column) <= np.finfo(np.float32).max])  # any others are refused later
    if not len(values):
        return False
    # Values that only float64's own rounding sets apart, as 0.1 + 0.2 from 0.3, are one.
    values = values[np.diff(values, prepend=-np.inf) > np.minimum(1e-13 * np.abs(values), 0.5)]
    rounded = values.astype(np.float32)
    error = np.abs(rounded - values).max()
    if len(values) == 1:  # one reading of a clock, which other rows may be joined to
        return bool(error >= 1)
    # The second test sees past a far value, such as a 0 for "never", and past episodes that are years apart.
    merged = len(values) - len(np.unique(rounded))
    return bool(error > COARSE * values.std() or merged >= max(MERGED, len(values) / 2))
