"""A count sketch of the training rows: it tells how far a whole table overlaps them, and lists none of them.

Each row adds +1 or −1 to one of a few sums, as its hash decides. Two tables' sums are then correlated as far as they
share rows (Charikar, Chen and Farach-Colton).
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ..settings import thresholds

PREFIX = "seen."  # of its tensors' names
_ROWS_A_SUM = 2  # at least, so that one row is lost in the others' noise
_MOST_SUMS = 16_384
_CLEAR = 3.5  # standard errors
_ALL = np.iinfo(np.int64).max


def sketch_of(hashes: np.ndarray, ceiling: int = _ALL) -> dict[str, Tensor]:
    """`hashes` are those of all the rows, or of all whose hash is at most `ceiling`, which are a fair sample."""
    distinct, counts = np.unique(hashes, return_counts=True)
    once = distinct[counts == 1]  # a row that repeats says nothing, since fresh logs would have it too
    # How often a fresh row is one of these (Good and Turing). No row is drawn exactly once with a chance above 1 / e.
    chance = min(2 * int((counts == 2).sum()) / max(len(once), 1), 1 / math.e)
    sums = _sums(once, min(max(len(once) // _ROWS_A_SUM, 1), _MOST_SUMS))
    entries = {"sums": sums, "rows": len(once), "chance": chance, "ceiling": ceiling}
    return {PREFIX + name: torch.from_numpy(np.array(x)) for name, x in entries.items()}


def share_seen(sketch: Mapping[str, Tensor], hashes: np.ndarray) -> float:
    """The share of these rows that are in the sketch, or 0 if chance explains the matches."""
    if f"{PREFIX}sums" not in sketch:
        return 0.0
    sums, rows, chance, ceiling = (sketch[PREFIX + name].numpy() for name in ("sums", "rows", "chance", "ceiling"))
    distinct, counts = np.unique(hashes[hashes <= ceiling], return_counts=True)
    own = _sums(once := distinct[counts == 1], len(sums))
    if not (sizes := np.linalg.norm(own) * np.linalg.norm(sums)):
        return 0.0
    excess = own @ sums / sizes * math.sqrt(rows / len(once)) - chance
    noise = math.sqrt((rows / len(sums) + chance * (1 - chance)) / len(once))
    share = min(float(excess / (1 - chance)), 1.0)
    return share if excess > _CLEAR * noise and share > thresholds.SEEN_ROWS else 0.0


def _sums(hashes: np.ndarray, count: int) -> np.ndarray:
    return np.bincount((hashes >> 1) % count, 2.0 * (hashes & 1) - 1, count)
