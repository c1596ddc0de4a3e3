"""On one-step logs, the best action may lie beyond a valley that no gradient would cross."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..estimation.forces import Forces
from ..settings import budgets, thresholds
from .guard import Guard

_BETWEEN = (0.25, 0.5, 0.75)


def leaps(q: Callable[[Tensor], Tensor], forces: Forces, guard: Guard, logged: Tensor, least: float) -> Tensor | None:
    """The action to go to in each state, or None if hardly any has a better one across a valley.

    `q` values actions [n, A] in the forces' states, and `logged` [·, A] are departures that the logs took. A peak must
    be higher than here, and the valley lower, by `least`.
    """
    inside = logged[guard.fence.extent(logged) <= 1]
    here = best = forces.actions
    present = highest = q(here)
    for departure in inside[torch.linspace(0, len(inside) - 1, budgets.SEARCHED_ACTIONS).long()]:
        values = q(actions := guard.warp.inverse(guard.mean + guard.deviation * departure))
        best, highest = actions.where((values > highest)[:, None], best), values.maximum(highest)
    lowest = torch.stack([q(here.lerp(best, share)) for share in _BETWEEN]).amin(0)
    across = (highest - present > least) & (lowest < present - least / 4)
    return best.where(across[:, None], here) if across.double().mean() > thresholds.LEAPING_STATES else None
