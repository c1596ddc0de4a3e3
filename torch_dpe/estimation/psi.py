"""Each episode's ψ along a few directions of θ, which gives a gradient its errors; and the gradient itself."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..inference.ladder import Rung
from ..inference.scores import signal_in_the_mean
from ..nuisances.interface import Nuisances
from ..policies import derivatives
from ..problem.problem import Problem
from ..settings import budgets, thresholds
from .diagnostics import Sample
from .linearised import Linearised
from .pulls import Pulls, Rolled, kept_shares, logged_pulls, shares_of, trust_of
from .row_terms import CrossFit, row_terms
from .tally import Tally


@dataclass(frozen=True)
class Slopes:
    """What is known of the gradient at one bandwidth."""

    rung: Rung
    by_route: Tensor  # [P, routes]
    signal: float  # the share of the calibration's route that is not noise
    sample: Sample

    def shares(self, directions: slice, fixed: float | None) -> Tensor:
        return route_shares(self.rung.corrections[:, directions], self.signal, fixed).to(self.by_route)


def route_shares(corrections: Tensor, signal: float, fixed: float | None) -> Tensor:
    """Each noisy route keeps the share of it that is signal, unless the user `fixed` the correction."""
    if fixed is None:
        return shares_of(signal_in_the_mean(corrections, thresholds.SIGNIFICANT_CORRECTION), signal)
    return torch.tensor([1.0, *[fixed] * 4], dtype=torch.float64)


def summed(linearised: Linearised, pulls: Pulls) -> Tensor:
    """The gradient by each route, [P, routes]."""
    policy, clip = linearised.crossed.nuisances.target.policy, linearised.problem.support.clip
    total = derivatives.vjp(policy, clip, pulls.observations, pulls.steps, pulls.coefficients).T
    return total + pulls.rest if len(pulls.rest) else total


def psi(linearised: Linearised, directions: Tensor, errors: bool = True) -> Iterator[tuple[Tensor, Tensor]]:
    """At each bandwidth, the logged rows' shares [N, D] of ψ, and of the part that the weights' derivatives carry.

    Without `errors`, the default's leave out all that is the same at every bandwidth.
    """
    crossed, calibrated = linearised.crossed, linearised.calibration is not None
    rows, policy = crossed.pool.rows, crossed.nuisances.target.policy
    tangents = derivatives.jvp(policy, linearised.problem.support.clip, rows.observations, rows.steps, directions)
    smooth, kept = errors or not calibrated, kept_shares(linearised)[:, None, None]
    of_q = linearised.of_q(tangents, directions) if smooth else None
    noise = linearised.noise_of_the_fit(linearised.moved_by_actions(0, tangents)) if calibrated and errors else 0
    for rung in range(len(crossed.nuisances.kernels)):
        of_weights = linearised.of_weights(rung, tangents, directions)
        routes = kept * linearised.routes(rung, tangents, of_q, of_weights)
        if calibrated:
            rebalanced = linearised.noise_of_the_fit(linearised.moved_by_weights(rung, of_weights))
            yield routes.sum(0) + noise + rebalanced, routes[1] + routes[3] + rebalanced
        else:
            yield routes.sum(0), routes[1:].sum(0)


def slopes_of(problem: Problem, nuisances: Nuisances, directions: Tensor) -> list[Slopes]:
    """At each of the nuisances' bandwidths, a part of the logs at a time."""
    tally, rolled = Tally(problem, nuisances), None
    samples: list[Sample] = []
    sums: list[Tensor] = []
    for pool in problem.parts(budgets.DIFFERENTIATED_ROWS):
        crossed = CrossFit(problem, nuisances, pool)
        linearised = Linearised(crossed, terms := row_terms(crossed))
        total, corrections = (torch.stack(x, 1) for x in zip(*psi(linearised, directions), strict=True))
        by_route = torch.stack([summed(linearised, logged_pulls(linearised, i)) for i in range(len(nuisances.kernels))])
        if trust_of(linearised):
            rolled = rolled or Rolled(crossed, 0)
            pulls = rolled.pulls(linearised, pool.generator())
            by_route = by_route + summed(linearised, pulls)
            total = total + _by_start(linearised, pulls, directions)[:, None]
        tally.add(terms, {"total": total, "corrections": corrections}, {})
        counted = float(bool(sums) or problem.workers.rank == 0)  # every worker has the first part
        signal = linearised.signal * float(terms.starts.sum()) / problem.mass
        sums.append(counted * torch.cat([by_route.flatten(), by_route.new_tensor([signal])]))
        samples = samples or Sample.each(crossed, linearised.terms, linearised.shares)
        del crossed, linearised, terms  # before the next part's are made
    (found,) = problem.workers.sum(torch.stack(sums).sum(0))
    each = zip(tally.rungs(), found[:-1].view_as(by_route), samples, strict=True)
    return [Slopes(rung, own, float(found[-1]), sample) for rung, own, sample in each]


def _by_start(linearised: Linearised, pulls: Pulls, directions: Tensor) -> Tensor:
    """The roll-outs' part of ψ [N, D], on the first rows of the episodes from whose starts they began."""
    problem, audit, terms = linearised.problem, linearised.crossed.nuisances.audit, linearised.terms
    assert audit is not None
    tangents = derivatives.jvp(audit.target.policy, problem.support.clip, pulls.observations, pulls.steps, directions)
    each = (
        (pulls.coefficients.sum(-1, True) * tangents)
        .sum(1)
        .unflatten(0, (len(audit.episodes), -1, audit.episodes.shape[1]))
    )
    return audit.on_starts(
        each.sum(1) * audit.episodes.numel() * problem.mass / terms.starts.sum(),
        linearised.crossed.pool,
        terms.starts,
        problem.mass,
    )
