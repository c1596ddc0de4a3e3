"""Seeded draws of rows."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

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


def take(x: Tensor, rows: Tensor) -> Tensor:
    """x[rows], several times quicker."""
    return x.index_select(0, rows.flatten().to(x.device)).unflatten(0, rows.shape)


@dataclass(frozen=True)
class Split:
    """Each fold's rows, of which some are set aside to choose between fits."""

    members: list[Tensor]  # all of each fold's rows
    training: list[Tensor]
    aside: Tensor  # [K, n]
    key: tuple[object, ...]  # seeds the fit

    @staticmethod
    def of(members: list[Tensor], key: tuple[object, ...]) -> Split:
        generator = seeded(*key, "split")
        shuffled = [rows[torch.rand(len(rows), generator=generator).argsort()] for rows in members]
        count = max(1, min(int(budgets.VALIDATION_SHARE * min(map(len, members))), budgets.VALIDATION_ROWS))
        training = [rows[count:] if len(rows) > count else rows for rows in shuffled]
        return Split(members, training, torch.stack([rows[:count] for rows in shuffled]), key)

    def part(self, members: slice) -> Split:
        key = self.key if members.start is None else (*self.key, members.start)
        return Split(self.members[members], self.training[members], self.aside[members], key)
