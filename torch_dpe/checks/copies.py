"""Rows that are there more than once, and so make the logs seem to hold more than they do."""

import numpy as np
import torch

from ..data.dataset import Dataset
from ..io.findings import Finding
from ..io.hashing import hashes
from ..io.memory import chunks
from .sampling import ROWS

COLUMNS = 8  # of the observations, which are enough to tell rows apart
FEWEST = 20  # different rows
RUN = 12  # rows


def copy_findings(data: Dataset) -> list[Finding]:
    share = _copied(*_sample(data, 1))
    if share is None:  # single rows are too coarse to tell, but a run of them is not
        share = _copied(*_sample(data, RUN))
    if not share:
        return []
    text = (
        f"{share:.0%} of the rows are exact copies of others, as when a file is joined twice, so intervals are too "
        "narrow and held-out rows have been seen. Keep one of each; weights= can say how much each episode counts."
    )
    return [Finding(text, "copies", beyond="unreliable" if share > 0.1 else "warn")]


def _sample(data: Dataset, run: int) -> np.ndarray:
    """Hashes of the observations, actions and rewards of `run` rows on end, and their group, as `[4, n]`.

    Rows are drawn by their observations' hash, so that a row's copies are drawn with it.
    """
    observations, blocks = data.observations[:, :: -(-data.observations.shape[1] // COLUMNS)], []
    for rows in chunks(data.observations):
        parts = [
            hashes(observations[rows], 1),
            hashes(data.actions[rows], 1 + COLUMNS),
            hashes(data.rewards[rows, None]),
        ]
        runs = single = np.stack(parts)
        for step in range(1, run):
            runs = runs * np.uint64(0x9E3779B97F4A7C15) + np.roll(single, -step, 1)
        drawn = np.flatnonzero(runs[0] % np.uint64(max(1, len(data) // ROWS)) == 0)
        episodes = torch.searchsorted(data.offsets, torch.from_numpy(drawn + rows.start), right=True) - 1
        groups = drawn + rows.start if data.groups is None else data.groups[episodes].numpy()
        blocks.append(np.vstack([runs[:, drawn], groups.astype(np.uint64)]))
    return np.hstack(blocks)


def _copied(states: np.ndarray, actions: np.ndarray, rewards: np.ndarray, groups: np.ndarray) -> float | None:
    """The share of copies, or None if they may be chance: then more rows agree in one part and differ in the others."""
    rows = states + actions + rewards
    rows = rows[np.unique(rows + groups, return_index=True)[1]]  # copies within a group add no independent unit
    counts = np.unique(rows, return_counts=True)[1]
    repeated = int((counts > 1).sum())
    if len(counts) < FEWEST:
        return None
    if repeated < max(5, 0.02 * len(counts)):
        return 0.0

    def near_misses(part: np.ndarray) -> int:
        return len(counts) - len(np.unique(part))

    # A reward that follows from the observation and action repeats whenever they do.
    parts = [states, actions] + [rewards] * (near_misses(states + actions) > near_misses(rewards))
    return None if repeated < 5 * min(map(near_misses, parts)) else 1 - len(counts) / len(rows)
