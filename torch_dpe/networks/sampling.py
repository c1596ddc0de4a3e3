"""Seeded draws of rows."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence

import torch
from torch import Tensor


def seeded(*key: object) -> torch.Generator:
    """A generator that depends on `key` alone, so that no random state has to be carried or saved."""
    return torch.Generator().manual_seed(int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:7]))


def draw(members: Sequence[Tensor], count: int, generator: torch.Generator) -> Tensor:
    """[K, count] rows, drawn with replacement from each member's own."""
    uniform = torch.rand(len(members), count, generator=generator, dtype=torch.float64)
    return torch.stack([rows[(u * len(rows)).long()] for rows, u in zip(members, uniform, strict=True)])


def take(x: Tensor, rows: Tensor) -> Tensor:
    """x[rows], several times quicker."""
    return x.index_select(0, rows.flatten().to(x.device)).unflatten(0, rows.shape)
