"""Small things that every fit does with its tensors."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..policies.wrapping import CHUNK
from ..settings import budgets


def spread(x: Tensor) -> Tensor:
    """Each column's standard deviation; for a constant column, its size or 1."""
    size = x.abs().amax(0)
    deviation = x.std(0, correction=0) if x.numel() else size
    return torch.where(deviation > 8 * torch.finfo(x.dtype).eps * size, deviation, size.where(size > 0, 1))


def fast_dtype(like: Tensor, width: int) -> torch.dtype:
    """bfloat16 where the processor has it and a layer's `width` repays it; the data's own type otherwise."""
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    repaid = like.dtype == torch.float32 and like.is_cpu and width >= budgets.WIDE_NETWORK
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


def slope_of(function: Callable[..., Tensor], observations: Tensor, actions: Tensor, *more: Tensor) -> Tensor:
    """The slope [N, A] of each row's function(observations, actions, *more) in its action, a chunk at a time."""
    slopes: list[Tensor] = []
    for states, moved, *rest in zip(*(x.split(CHUNK) for x in (observations, actions, *more)), strict=True):
        with torch.enable_grad():
            moved = moved.detach().requires_grad_()
            # A function that ignores the action has no graph, and a slope of zero.
            slopes += torch.autograd.grad(function(states, moved, *rest).sum() + 0 * moved.sum(), moved)
    return torch.cat(slopes).double()


def capped(vectors: Tensor, units: Tensor, multiple: float) -> Tensor:
    """Each vector, shortened to at most `multiple` times the mean length. Lengths are of `vectors * units`."""
    sizes = (vectors * units).norm(dim=-1, keepdim=True)
    return vectors * (multiple * sizes.mean() / sizes.clamp(min=torch.finfo(sizes.dtype).tiny)).clamp(max=1)
