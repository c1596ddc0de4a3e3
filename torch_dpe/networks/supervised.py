"""Supervised fitting, stopped by rows that are set aside."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from ..runtime.workers import Workers
from ..settings import budgets, thresholds
from .ensemble import EnsembleMLP
from .sampling import Split, draw, seeded


@dataclass(frozen=True)
class Plan:
    steps: int
    batch_size: int
    rate: float


def schedule(step: int, steps: int) -> float:
    """The learning rate's factor: a short rise, a plateau, and a fall to zero over the second half."""
    return min(1.0, (step + 1) / 20, 2 * (1 - step / steps))


def supervise(
    network: EnsembleMLP,
    loss: Callable[[Tensor], Tensor],
    split: Split,
    plan: Plan,
    workers: Workers,
    criterion: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Minimise `loss` (rows [K, n] to [K]). Each member keeps the weights that do best on the rows that it set aside.

    The untrained network is among the candidates. Once those rows show no more gain, the learning rate starts its
    fall at once. Returns each member's best `criterion`.
    """
    judge, generator = partial(criterion or loss, split.aside), seeded(*split.key, "batches")
    best, lowest = [p.clone() for p in network.parameters()], judge()
    steps, checked, gained = plan.steps, 0, 0
    least_gain = thresholds.LEAST_GAIN + 3 / split.aside.shape[1]  # a few parameters gain that much by luck
    for step in itertools.count(1):
        if step > steps:
            break
        rows = workers.share(draw(split.training, plan.batch_size, generator))
        network.descend(partial(loss, rows), plan.rate * schedule(step - 1, steps), workers)
        if step == steps or step >= max(checked + budgets.FIRST_CHECK, budgets.CHECK_GROWTH * checked):
            current, checked = judge(), step
            better = current < lowest
            gained = step if (current < lowest - least_gain).any() else gained
            lowest = current.fmin(lowest)
            for kept, parameter in zip(best, network.parameters(), strict=True):
                kept[better] = parameter[better]
            if step >= max(budgets.PATIENCE, 2 * gained):
                steps = min(steps, 3 * step // 2)
    network.check()
    for kept, parameter in zip(best, network.parameters(), strict=True):
        parameter.copy_(kept)
    return lowest
