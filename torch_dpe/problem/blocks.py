"""An unbroken log, cut into stretches that can serve as episodes."""

from __future__ import annotations

from dataclasses import replace

import torch

from ..data.dataset import Dataset
from ..errors import InputError
from ..settings import budgets


def in_blocks(data: Dataset, gamma: float | None, horizon: int | None) -> Dataset:
    """Blocks are long, so that neighbours are nearly independent, and they are the units of folds and errors.

    With a horizon, each block is a group of episodes of that length. Logs that are not continuing stay as they are.
    """
    if not isinstance(data, Dataset) or not data.continuing or data.metadata.get("in_blocks"):
        return data
    if horizon is None and gamma in (None, 1):
        raise InputError("A continuing log has no end to sum up to. Give gamma, such as 0.99, or a horizon.")
    length = max(2, min(len(data) // budgets.FEWEST_BLOCKS, budgets.LONGEST_BLOCK))
    episode = horizon if isinstance(horizon, int) and horizon > 0 else length
    length = episode * max(1, length // episode)
    steps, ends = data.steps, data.terminals | data.timeouts
    cuts = ((steps + 1) % episode == 0) & ~ends
    lasts = (cuts | ends).nonzero()[:, 0]
    source = torch.searchsorted(data.offsets[1:], lasts, right=True)
    blocks = (steps % length == 0).cumsum(0)[lasts] - 1
    return replace(
        data,
        timeouts=data.timeouts | cuts,
        successors=data.next_observations,
        has_final=cuts[lasts] | data.final_known[source],
        extras={},
        weights=None if data.weights is None else data.weights[source],
        groups=blocks if data.groups is None else data.groups[source],
        metadata=data.metadata | {"in_blocks": True},
    )
