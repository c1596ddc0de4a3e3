"""What q's values tell an actor that its slopes cannot: how soon a climb levels off, and what lies past a valley."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..estimation.forces import Forces
from ..networks.fitted import ALL
from ..settings import budgets, thresholds
from .guard import Guard
from .imitation import Mixture

Values = Callable[[Tensor, Tensor | slice], Tensor]  # of actions [n, A], in those rows of the forces
_BETWEEN = (0.25, 0.5, 0.75)


def curvature(q: Values, forces: Forces, guard: Guard, generator: torch.Generator) -> float:
    """The mean of −q″ in one action, in the trust region's units, by a secant across half of that region."""
    rows = torch.randperm(len(forces), generator=generator)[: budgets.CURVATURE_ROWS]
    actions, units = forces.actions[rows], guard.units[rows]
    signs = (2 * torch.randint(2, actions.shape, generator=generator) - 1).to(actions)
    step = units * signs / 2 / actions.shape[1] ** 0.5
    return 4 * float((2 * q(actions, rows) - q(actions + step, rows) - q(actions - step, rows)).mean())


def leaps(q: Values, forces: Forces, guard: Guard, least: float) -> Tensor | None:
    """The action to go to in each state, or None if hardly any has a better one across a valley.

    A peak must be higher than here, and the valley lower, by `least`.
    """
    inside = guard.logged[guard.fence.extent(guard.logged) <= 1]

    def search(rows: slice) -> tuple[Tensor, Tensor]:
        here = best = forces.actions[rows]
        present = highest = q(here, rows)
        for departure in inside[torch.linspace(0, len(inside) - 1, budgets.SEARCHED_ACTIONS).long()]:
            values = q(actions := guard.warp.inverse(guard.mean[rows] + guard.deviation[rows] * departure), rows)
            best, highest = actions.where((values > highest)[:, None], best), values.maximum(highest)
        lowest = torch.stack([q(here.lerp(best, share), rows) for share in _BETWEEN]).amin(0)
        across = (highest - present > least) & (lowest < present - least / 4)
        return best.where(across[:, None], here), across.double().mean()

    # Most logs have no valley, and a few rows show that.
    if search(slice(None, None, -(-len(forces) // budgets.SCOUTED_ROWS)))[1] <= thresholds.LEAPING_STATES / 2:
        return None
    wanted, share = search(ALL)
    return wanted if share > thresholds.LEAPING_STATES else None


def best_ways(values: Tensor, ways: Mixture, noise: float) -> Tensor:
    """The shares [n, P] for the parts: the logs', tipped by the parts' `values` as far as those are clear."""
    rare = ways.log_shares < math.log(thresholds.RAREST_WAY)
    return (ways.log_shares + values / max(noise, 1e-30)).masked_fill(rare, -torch.inf).softmax(1)
