"""Supervised fitting, stopped by rows that are set aside."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from .. import budgets
from ..workers import Workers
from .ensemble import EnsembleMLP
from .sampling import draw


def schedule(step: int, steps: int) -> float:
    """The learning rate's factor: a short rise, a plateau, and a fall to zero over the second half."""
    return min(1.0, (step + 1) / 20, 2 * (1 - step / steps))


def supervise(
    network: EnsembleMLP,
    loss: Callable[[Tensor], Tensor],
    members: Sequence[Tensor],
    *,
    steps: int,
    batch_size: int,
    rate: float,
    generator: torch.Generator,
    workers: Workers,
    criterion: Callable[[Tensor], Tensor] | None = None,
) -> None:
    """Minimise `loss` (rows [K, n] to [K]), and keep each member's best weights on rows that it set aside.

    `steps` is the most that it takes. Once those rows show no more gain, the schedule's fall begins at once.
    """
    shuffled = [rows[torch.rand(len(rows), generator=generator).argsort()] for rows in members]
    aside = max(1, min(min(map(len, members)) // 8, budgets.VALIDATION_ROWS))
    validation = torch.stack([rows[:aside] for rows in shuffled])
    training = [rows[aside:] if len(rows) > aside else rows for rows in shuffled]
    best, lowest = [p.clone() for p in network.parameters()], network.center.new_full((len(members),), torch.inf)
    every, stale = max(1, steps // budgets.VALIDATION_CHECKS), 0
    for step in itertools.count():
        if step >= steps:
            break
        rows = workers.share(draw(training, batch_size, generator))
        network.descend(partial(loss, rows), rate * schedule(step, steps), workers)
        if (steps - 1 - step) % every == 0:
            current = (criterion or loss)(validation)
            better, lowest = current < lowest, current.fmin(lowest)
            for kept, parameter in zip(best, network.parameters(), strict=True):
                kept[better] = parameter[better]
            if (stale := 0 if better.any() else stale + 1) == budgets.PATIENCE:
                steps = min(steps, 2 * (step + 1))
    for kept, parameter in zip(best, network.parameters(), strict=True):
        parameter.copy_(kept.where(lowest.isfinite()[:, None, None], parameter))
