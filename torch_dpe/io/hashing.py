"""Whole numbers that stand for rows, the same in either precision and on any machine."""

import numpy as np
from torch import Tensor

_ROWS = 16_384  # at a time


def hashes(columns: Tensor, first: int = 0) -> np.ndarray:
    """A uint64 for each row. Those of a matrix's parts add up to its own, if each part names its `first` column."""
    places = np.arange(first + 1, first + columns.shape[1] + 1, dtype=np.uint64) << np.uint64(32)
    blocks = ((block.float() + 0.0).numpy(force=True).view(np.uint32) for block in columns.split(_ROWS))
    return np.concatenate([_mixed(bits | places).sum(1, dtype=np.uint64) for bits in blocks])


def _mixed(x: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        x ^= x >> np.uint64(shift)
        x *= np.uint64(factor)
    return x
