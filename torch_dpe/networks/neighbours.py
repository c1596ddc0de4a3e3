"""Rows in similar states."""

from __future__ import annotations

import torch
from torch import Tensor

from ..settings import budgets


def nearest(points: Tensor, apart: Tensor, count: int) -> Tensor:
    """For each point [N, ·], the numbers [N, count] of near ones whose label in `apart` is not its own.

    They are sought within slices across the widest column, so that the work grows only as N.
    """
    order = points[:, points.var(0).argmax()].argsort(stable=True)
    found = order.new_empty(len(points), count)
    for block in order.tensor_split(-(-len(points) // budgets.SLICE_ROWS)):
        own, labels = points[block], apart[block]
        squares = torch.addmm(own.square().sum(1), own, own.T, alpha=-2)
        found[block] = block[squares.masked_fill_(labels[:, None] == labels, torch.inf).topk(count, 1, False).indices]
    return found
