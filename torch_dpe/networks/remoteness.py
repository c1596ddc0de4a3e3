"""How far a point lies from the logs. Both the warnings on overlap and the fence in training use this."""

from __future__ import annotations

import torch
from torch import Tensor

from ..settings import budgets

_BLOCK = 64


class Remoteness:
    """The distance to the `rank`-th nearest `reference` point, as a multiple of what is usual.

    A `share` of the `usual` points, which come from other episodes, have 1 or less. So has any distance up to `near`.
    """

    def __init__(self, reference: Tensor, usual: Tensor, rank: int, share: float, near: float) -> None:
        self.rank, missing = min(rank, len(reference)), -len(reference) % _BLOCK
        self.squares = torch.nn.functional.pad(reference.square().sum(1), (0, missing), value=torch.inf)
        self.reference = torch.nn.functional.pad(reference, (0, 0, 0, missing))
        self.unit = self._distances(usual).quantile(share).clamp(min=near)

    def __call__(self, points: Tensor) -> Tensor:
        return self._distances(points) / self.unit

    def _distances(self, points: Tensor) -> Tensor:
        neighbours = torch.cat([self._neighbours(part) for part in points.detach().split(4 * _BLOCK)])
        return (points - self.reference[neighbours]).norm(dim=-1)

    def _neighbours(self, points: Tensor) -> Tensor:
        """topk is slow and amin is vectorised, so topk sees only the blocks that hold the least minima."""
        blocks = torch.addmm(self.squares, points, self.reference.T, alpha=-2).unflatten(1, (-1, _BLOCK))
        best = blocks.amin(2).topk(min(self.rank, blocks.shape[1]), largest=False).indices
        place = blocks.take_along_dim(best[..., None], 1).flatten(1).topk(self.rank, largest=False).indices[:, -1:]
        return (best.gather(1, place // _BLOCK) * _BLOCK + place % _BLOCK)[:, 0]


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
