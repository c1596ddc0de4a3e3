"""The gradient for one policy and one fit of the nuisances, solved on all the rows of a problem's pool."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..inference.ladder import Rung, choose
from ..nuisances.interface import Nuisances
from ..problem.problem import Problem
from .forces import Forces, pulls_of, rolls_out
from .linearised import Linearised
from .psi import psi, route_shares
from .pulls import Pulls, Rolled
from .row_terms import CrossFit, row_terms
from .tally import Tally


@dataclass(frozen=True)
class Solution:
    linearised: list[Linearised]  # for each outcome
    rung: int
    shares: list[Tensor]  # of the routes, for each outcome
    pulls: list[Pulls]  # the reward's
    forces: Forces


def linearise(problem: Problem, nuisances: Nuisances, outcomes: Sequence[int]) -> list[Linearised]:
    terms = row_terms(crossed := CrossFit(problem, nuisances, problem.pool))
    return [Linearised(crossed, terms, outcome) for outcome in outcomes]


def ladder_of(linearised: Linearised, directions: Tensor) -> list[Rung]:
    """What the weights' derivatives add along a few directions, at each bandwidth."""
    tally = Tally(linearised.problem, linearised.crossed.nuisances)
    total, corrections = (torch.stack(x, 1) for x in zip(*psi(linearised, directions, False), strict=True))
    tally.add(linearised.terms, {"total": total, "corrections": corrections}, {})
    return tally.rungs()


def settle(
    problem: Problem, fits: Sequence[Nuisances], outcomes: Sequence[int], directions: Tensor | None, fixed: float | None
) -> tuple[list[Linearised], int, list[Tensor]]:
    """Choose the bandwidth, if there is a choice, and how much of each route to keep."""
    each = [
        (found, rung)
        for fit in fits
        for found in [linearise(problem, fit, outcomes)]
        for rung in range(len(fit.kernels))
    ]
    if directions is None or (fixed is not None and len(each) == 1):  # with no directions, noise cannot be measured
        shares = route_shares(torch.empty(0), 1.0, 1.0 if fixed is None else fixed).to(problem.device)
        return *each[0], [shares] * len(outcomes)
    ladder = [x for found, rung in each if rung == 0 for x in ladder_of(found[0], directions)]
    found, rung = each[at := choose(ladder, problem.options.bandwidth)]
    corrections = [ladder[at].corrections, *(ladder_of(x, directions)[rung].corrections for x in found[1:])]
    return (
        found,
        rung,
        [route_shares(x, y.signal, fixed).to(problem.device) for x, y in zip(corrections, found, strict=True)],
    )


def solve(
    linearised: list[Linearised],
    rung: int,
    shares: list[Tensor],
    turn: int,
    most: float | None,
    rolled: Sequence[Rolled | None] | None = None,
) -> Solution:
    """`rolled` are each outcome's slopes along the roll-outs, if those are known already."""
    rolled = rolled or rolled_for(linearised)
    each = zip(linearised, rolled, shares, strict=True)
    pulls = [pulls_of(own, rung, slopes, turn, bool(share[1])) for own, slopes, share in each]
    forces = Forces.of(pulls, shares, linearised[0].crossed.nuisances.behavior.noise, most)
    return Solution(linearised, rung, shares, pulls[0], forces)


def rolled_for(linearised: Sequence[Linearised]) -> list[Rolled | None]:
    return [Rolled(x.crossed, x.outcome) if rolls_out(x) else None for x in linearised]
