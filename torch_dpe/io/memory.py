"""Arrays that may not fit in memory: walk them in chunks, and map them from disk."""

import math
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

LARGE = 64 << 20  # bytes from which an array on disk is mapped rather than read
CHUNK = 1 << 20  # numbers handled at a time


def chunks(array: Any) -> Iterator[slice]:
    """Slices that cover the rows of `array`."""
    step = max(1, CHUNK // max(1, math.prod(array.shape[1:])))
    return (slice(start, min(start + step, len(array))) for start in range(0, len(array), step))


def spill(blocks: Iterable[np.ndarray], dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    """The blocks end to end, mapped from a nameless temporary file that goes when the array does."""
    with tempfile.TemporaryFile() as file:
        for block in blocks:  # a full disk makes `write` raise, where writing through a map would kill the process
            file.write(np.ascontiguousarray(block, dtype).data)
        file.flush()
        return np.memmap(file, dtype, "r", shape=shape)


def gather(column: Tensor, rows: Tensor) -> Tensor:
    """`column[rows]`, on disk if it is large."""
    shape = (len(rows), *column.shape[1:])
    if math.prod(shape) * column.itemsize < LARGE:
        return column[rows]
    blocks = (column[rows[part]].numpy() for part in chunks(np.broadcast_to(0, shape)))
    return as_tensor(spill(blocks, column[:0].numpy().dtype, shape))


def side_by_side(parts: list[Any], dtype: np.dtype) -> np.ndarray:
    """Arrays `[N, ...]` as one matrix `[N, width]`. It is a copy, unless a map or a read-only array serves as it is."""
    first = parts[0]
    shape = (len(first), sum(math.prod(part.shape[1:]) for part in parts))
    mapped = isinstance(first, np.memmap) and first.mode is not None  # a copy of a map has no mode
    fixed = mapped or _is_frozen(first)
    if len(parts) == 1 and fixed and first.dtype == dtype and first.flags.c_contiguous and first.flags.aligned:
        return first.reshape(shape)

    def block(rows: slice) -> np.ndarray:
        pieces = [part[rows].reshape(rows.stop - rows.start, -1) for part in parts]
        with np.errstate(over="ignore"):  # overflow leaves an infinity, which the caller reports by row
            return np.concatenate(pieces, axis=1, dtype=dtype, casting="unsafe")

    slices = chunks(np.broadcast_to(0, shape))
    on_disk = any(type(part) is not np.ndarray for part in parts)
    if on_disk and math.prod(shape) * dtype.itemsize >= LARGE:
        return spill(map(block, slices), dtype, shape)
    matrix = np.empty(shape, dtype)
    for rows in slices:
        matrix[rows] = block(rows)
    return matrix


def _is_frozen(array: Any) -> bool:
    """Whether nobody is to write to its memory. A read-only view of a writable array, as pandas gives, may change."""
    if type(array) is not np.ndarray or array.flags.writeable:
        return False
    return array.base is None or _is_frozen(array.base)


def as_tensor(array: np.ndarray) -> Tensor:
    """A tensor on the same memory. Maps stay read-only: writable private ones count against memory limits."""
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)
