"""Small things that every fit does with its tensors."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..policies.wrapping import CHUNK
from ..settings import budgets

_BLOCK = 64


def spread(x: Tensor) -> Tensor:
    """Each column's standard deviation; for a constant column, its size or 1."""
    size = x.abs().amax(0)
    deviation = x.std(0, correction=0) if x.numel() else size
    return torch.where(deviation > 8 * torch.finfo(x.dtype).eps * size, deviation, size.where(size > 0, 1))


def fast_dtype(like: Tensor, width: int) -> torch.dtype:
    """bfloat16 where the processor has it and a layer's `width` repays it; the data's own type otherwise."""
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    repaid = like.dtype == torch.float32 and like.is_cpu and width > budgets.WIDE_NETWORK
    return torch.bfloat16 if repaid and native() else like.dtype


@torch.no_grad()
def chunked(function: Callable[..., Tensor], *columns: Tensor, dtype: torch.dtype | None = torch.float64) -> Tensor:
    """`function` over rows, a chunk at a time and without a graph. With `dtype=None` it keeps its own type."""
    result = None
    for i, chunk in enumerate(zip(*(x.split(CHUNK) for x in columns), strict=True)):
        part = function(*chunk)
        if result is None:
            result = part.new_empty(len(columns[0]), *part.shape[1:], dtype=dtype)
        result[i * CHUNK : (i + 1) * CHUNK] = part
    assert result is not None
    return result


def neighbour_distances(points: Tensor, reference: Tensor, rank: int) -> Tensor:
    """From each point to its `rank`-th nearest in the `reference`, or to the furthest if there are fewer.

    topk is slow and amin is vectorised, so topk sees only the blocks of the reference that hold the least minima.
    """
    rank, missing, found = min(rank, len(reference)), -len(reference) % _BLOCK, []
    squares = torch.nn.functional.pad(reference.square().sum(1), (0, missing), value=torch.inf)
    reference = torch.nn.functional.pad(reference, (0, 0, 0, missing))
    for part in points.split(_BLOCK):
        blocks = torch.addmm(squares, part, reference.T, alpha=-2).unflatten(1, (-1, _BLOCK))
        best = blocks.amin(2).topk(min(rank, blocks.shape[1]), largest=False).indices
        least = blocks.take_along_dim(best[..., None], 1).flatten(1).topk(rank, largest=False).values[:, -1]
        found.append((least + part.square().sum(1)).clamp(min=0).sqrt())
    return torch.cat(found)
