"""What the linear heads share: a set of coefficients for each block of time steps, and solves from block to block.

Heads are [B, M, P]: time blocks, features, columns.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.transitions import following
from ..settings import budgets


def count_blocks(horizon: int | None, rows: int, features: int) -> int:
    """One block for each step if the data allow; otherwise neighbouring steps share a head."""
    return max(1, min(horizon or 1, rows // (budgets.BLOCK_ROWS_PER_FEATURE * features), budgets.MOST_BLOCKS))


def block_of(steps: Tensor, horizon: int | None, count: int) -> Tensor:
    return (steps * count // (horizon or 1)).clamp(max=count - 1)


class TimeBlocks:
    """The rows of each time block, and products that keep the blocks apart."""

    def __init__(self, steps: Tensor, horizon: int | None, count: int) -> None:
        self.count = count
        self.index = block_of(steps, horizon, count)
        self.order = self.index.argsort(stable=True) if count > 1 else None
        self.sizes = self.index.bincount(minlength=count).tolist()

    def _split(self, x: Tensor) -> tuple[Tensor, ...]:
        return (x,) if self.order is None else x.index_select(0, self.order).split(self.sizes)

    def project(self, features: Tensor, targets: Tensor) -> Tensor:
        """Σ features ⊗ targets in each block: [N, M] and [N, P] to [B, M, P]."""
        return torch.stack(
            [x.T @ y for x, y in zip(self._split(features), self._split(targets.to(features)), strict=True)]
        ).double()

    def expand(self, features: Tensor, head: Tensor) -> Tensor:
        """Each row's features times its block's head: [N, M] and [B, M, P] to [N, P]."""
        head = head.to(features)
        if self.order is None:
            return (features @ head[0]).double()
        ordered = torch.cat([x @ block for x, block in zip(self._split(features), head.unbind(), strict=True)])
        return torch.empty_like(ordered).index_copy(0, self.order, ordered).double()

    def links(self, weighted: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        """Σ weighted ⊗ the successor's features, for successors in the same block and for those in the next."""
        if self.order is None:
            within = (weighted[:-1].T @ features[1:].to(weighted))[None].double()
            return within, torch.zeros_like(within)
        successors, leaves = following(features), (following(self.index) != self.index)[:, None]
        both = self.project(weighted, torch.cat([successors * ~leaves, successors * leaves], -1))
        within, onward = both.chunk(2, -1)
        return within, onward


@dataclass(frozen=True)
class Chain:
    """The block-bidiagonal system (mass − within)_b x_b − onward_b x_{b+1} = y_b."""

    inverse: Tensor  # [B, M, M], of mass − within
    onward: Tensor  # [B, M, M]

    def backward(self, y: Tensor) -> Tensor:
        """Solve from the last block to the first, as values flow."""
        x = [torch.zeros_like(y[0])]
        for inverse, onward, own in zip(*(z.flip(0).unbind() for z in (self.inverse, self.onward, y)), strict=True):
            x.append(inverse @ own.addmm(onward, x[-1]))
        return torch.stack(x[:0:-1])

    def forward(self, y: Tensor) -> Tensor:
        """Solve the transposed system from the first block to the last, as probability flows."""
        x = [torch.zeros_like(y[0])]
        for inverse, earlier, own in zip(
            *(z.unbind() for z in (self.inverse.mT, self.onward.roll(1, 0).mT, y)), strict=True
        ):
            x.append(inverse @ own.addmm(earlier, x[-1]))
        return torch.stack(x[1:])


def ridged(gram: Tensor, ridge: float) -> Tensor:
    """The penalty follows the features' mean square, and an empty block stays solvable."""
    scale = gram.diagonal(dim1=-2, dim2=-1).mean(-1)[:, None, None]
    return gram + (ridge * scale + 1e-30) * torch.eye(gram.shape[-1]).to(gram)
