"""The fields that have one value for each row: numbers, flags and ids."""

from typing import Any

import numpy as np

from ..errors import InputError
from .layout import as_array, in_memory
from .log import counted
from .memory import chunks


def flags(values: Any, name: str, count: int) -> np.ndarray:
    """A new boolean vector from true/false or 1/0."""
    array = one_column(values, name)
    check_length(array, name, count)
    result = np.empty(count, bool)
    for rows in chunks(array):
        block = array[rows].reshape(-1)
        if (wrong := (block != 0) & (block != 1)).any():
            row = int(wrong.argmax())
            raise InputError(f"{name}, row {rows.start + row}, is {block[row]}. Flags must be true/false or 1/0.")
        result[rows] = block
    return result


def check_continuous(space: Any) -> None:
    """Refuse an action space that is not a Box. Going by name admits the older gym's spaces too."""
    if not any(kind.__name__ == "Box" for kind in type(space).__mro__):
        raise InputError(
            f"The action space is {space}, but torch_dpe needs continuous actions in one Box. For discrete actions "
            "use a library made for them; if they stand for amounts, pass the amounts in a mapping of arrays."
        )


def one_column(values: Any, name: str) -> Any:
    array = as_array(values, name)
    if any(size != 1 for size in array.shape[1:]):
        remedy = " Sum log densities over the action's dimensions." if name == "log_probs" else ""
        raise InputError(
            f"{name} has shape {list(array.shape)}. Give one number for each transition, episodes end to end.{remedy}"
        )
    return array


def check_length(array: Any, name: str, count: int) -> None:
    if len(array) != count:
        hint = " Final observations go in next_observations." if name == "observations" and len(array) > count else ""
        raise InputError(
            f"{name} has {counted(len(array), 'row')}, but the rewards call for {count:,}. "
            f"Give every field one row for each transition.{hint}"
        )


def as_labels(values: Any, name: str) -> np.ndarray:
    """One id for each entry: whole numbers where they all are, and otherwise text."""
    array = in_memory(values)
    array = array.reshape(-1) if array.ndim == 2 and array.shape[1] == 1 else array
    if array.ndim != 1:
        raise InputError(f"{name} has shape {list(array.shape)}. Give one id for each row, or for each episode.")
    if array.dtype.kind in "iu":
        return array
    if array.dtype.kind == "f" and (np.abs(array) < 2**53).all() and (array == array.round()).all():
        return array.astype(np.int64)
    labels = array.astype(str)
    if (gaps := np.isin(labels, ("", "nan", "None", "<NA>", "NaT"))).any():
        raise InputError(f"{name}, row {gaps.argmax()}, is missing. Give every row its id.")
    return labels


def after_endings(terminals: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The rows that come after an ending, in the same stretch. `ends` marks each stretch's last row."""
    rows = np.arange(len(ends), dtype=np.int32)
    latest_ending, latest_end = (np.maximum.accumulate(np.where(marks, rows, -1)) for marks in (terminals, ends))
    return np.append(False, latest_ending > latest_end)[:-1]
