"""Seeded draws of rows."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence

import torch
from torch import Tensor

from ..settings import budgets


def seeded(*key: object) -> torch.Generator:
    """A generator that depends on `key` alone, so that no random state has to be carried or saved."""
    return torch.Generator().manual_seed(int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:7]))


def draw(members: Sequence[Tensor], count: int, generator: torch.Generator) -> Tensor:
    """[K, count] rows, drawn with replacement from each member's own."""
    uniform = torch.rand(len(members), count, generator=generator, dtype=torch.float64)
    return torch.stack([rows[(u * len(rows)).long()] for rows, u in zip(members, uniform, strict=True)])


def stretches(members: Sequence[Tensor], count: int, length: int, generator: torch.Generator) -> Tensor:
    """[K, length, count] rows that follow each other among each member's own. The first follows the last."""
    places = [torch.arange(len(rows), device=rows.device) for rows in members]
    ahead = torch.arange(length, device=places[0].device)[:, None]
    firsts = draw(places, count, generator)
    return torch.stack([rows[(first + ahead) % len(rows)] for rows, first in zip(members, firsts, strict=True)])


def take(x: Tensor, rows: Tensor) -> Tensor:
    """x[rows], several times quicker."""
    return x.index_select(0, rows.flatten().to(x.device)).unflatten(0, rows.shape)


def evenly(weights: Tensor, count: int) -> Tensor:
    """`count` places, each as often as its share of the `weights` says. Drawing them at random would add noise."""
    totals = weights.double().cumsum(0)
    return torch.searchsorted(totals, (torch.arange(count).to(totals) + 0.5) / count * totals[-1]).clamp(
        max=len(totals) - 1
    )


def set_aside(members: Sequence[Tensor], total: int, copies: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Rows [K, copies · n] of each fold, and for each of the `total` rows the copy that must not train on it, or −1."""
    count = min(int(budgets.VALIDATION_SHARE * min(map(len, members))), budgets.VALIDATION_ROWS)
    aside = torch.stack(
        [rows[torch.rand(len(rows), generator=generator).argsort()[: copies * count]] for rows in members]
    )
    owners = torch.arange(copies, device=aside.device).repeat_interleave(count).expand_as(aside)
    return aside, aside.new_full((len(members), total), -1).scatter(1, aside, owners)
