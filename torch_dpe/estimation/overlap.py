"""Overlap, visit by visit: the share of the policy's time for which the logs hold nothing similar."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.transitions import Transitions
from ..networks.fitted import of_fold, only
from ..networks.remoteness import Remoteness
from ..networks.tensors import chunked, spread
from ..nuisances.balance import value_slopes
from ..nuisances.interface import Nuisances
from ..problem.pool import Pool
from ..problem.problem import Problem
from ..settings import budgets, thresholds


@dataclass(frozen=True)
class Visits:
    """A sample of the states in which the policy acts, and of logged rows to hold them against."""

    observations: Tensor
    steps: Tensor
    outcomes: Tensor
    length: float  # the discounted number of steps in one of its episodes
    reference: Transitions
    usual: Transitions  # of other episodes, which show how far apart logged rows usually are

    @staticmethod
    def of(problem: Problem, pool: Pool, nuisances: Nuisances, w: Tensor, credited: Tensor) -> Visits:
        """From the model's roll-outs if there are any, and otherwise from the scored rows, weighted by w."""
        rows, generator = pool.scored, pool.generator("overlap")

        def sample(weights: Tensor) -> Tensor:
            weights = weights.double().cpu().nan_to_num(0, 0, 0).clamp(min=1e-300)
            return torch.multinomial(weights, problem.effort.probes, replacement=True, generator=generator)

        observations, steps, outcomes, weights = rows.observations, rows.steps, credited, w * rows.mass
        length = weights.sum() / (rows.first * rows.weights).sum()
        if nuisances.audit is not None:
            path = nuisances.audit.path
            observations, steps, outcomes, weights = (
                x.flatten(0, 2) for x in (path.observations[:-1], path.steps[:-1], path.outcomes, path.visits())
            )
            length = path.visits().sum(0).mean()
        chosen, rows = sample(weights), pool.rows
        apart = pool.fold == 0 if pool.folds > 1 else rows.episodes % 2 == 0
        reference = (~apart & rows.usable).nonzero()[:, 0]
        reference = reference[torch.randperm(len(reference), generator=generator)[: budgets.REFERENCE_ROWS]]
        usual = sample(apart & rows.usable).to(reference)
        reference = reference if len(reference) else usual
        return Visits(
            observations[chosen], steps[chosen], outcomes[chosen], float(length), rows[reference], rows[usual]
        )


def far(reference: Tensor, usual: Tensor, probes: Tensor) -> Tensor:
    """Which `probes` are further from the `reference` points than nearly all of the `usual` ones are."""
    return Remoteness(reference, usual, thresholds.NEIGHBOURS, thresholds.USUAL_DISTANCE, thresholds.NEAR)(probes) > 1


def exploration(problem: Problem, nuisances: Nuisances, visits: Visits) -> float:
    """The least that an action varies given the state, as a share of its whole spread."""
    behavior, rows = nuisances.behavior, visits.usual
    deviation = behavior.usual(rows.observations[None], rows.steps[None], only(0))[1][0].mean(0)
    deviation = deviation.where(problem.pool.warp.bent, deviation.minimum(behavior.noise))
    return float((deviation / behavior.usual.spread[0, 0]).min())


def whitening(x: Tensor) -> Tensor:
    """A matrix under which x [N, A] has a spread of 1 in every direction, so that a thin one counts as much as any."""
    scale = spread(x)
    standard = ((x - x.mean(0)) / scale).double()
    variances, axes = torch.linalg.eigh(standard.T @ standard / len(x))
    return (axes / (variances.clamp(min=0) + 1e-3).sqrt()).to(x) / scale[:, None]


def unsupported_actions(problem: Problem, nuisances: Nuisances, visits: Visits) -> tuple[Tensor, Tensor]:
    """Which visits have no logged action near the policy's, jointly in the actions; and its actions there.

    The actions are compared twice: as they are, and as departures from what the logs do in that state.
    """
    target, logged, own = nuisances.target, (visits.reference, visits.usual), (visits.observations, visits.steps)
    # A bound that was only guessed from a pile of actions must not hide that the policy goes beyond it.
    actions = [*(x.actions for x in logged), target.unbounded(*own)]
    if (bounds := problem.data.action_bounds) is not None:
        actions = [x.clamp(*(bound.to(x) for bound in bounds)) for x in actions]
    places, departures_of = (
        [*((x.observations, x.steps) for x in logged), own],
        of_fold(nuisances.behavior.usual.departures, 0),
    )
    departures = [chunked(departures_of, s, a, t, dtype=None) for (s, t), a in zip(places, actions, strict=True)]
    lacking = torch.zeros_like(visits.steps, dtype=torch.bool)
    for points in ([problem.pool.warp(x) for x in actions], departures):
        lacking |= far(*((x - points[0].mean(0)) @ whitening(points[0]) for x in points))
    return lacking, actions[-1]


def uncovered_states(pool: Pool, nuisances: Nuisances, visits: Visits) -> Tensor:
    """Which visits are unlike any logged state, with each direction counted by how much the value depends on it."""
    states = pool.rows.observations
    slopes = value_slopes(pool, nuisances)[:, : states.shape[1]].double()
    strengths, axes = torch.linalg.eigh(slopes.T @ slopes)
    metric = (axes * strengths.clamp(min=0).sqrt()).to(states) / spread(states)[:, None]
    points = [(x.observations - states[0]) @ metric for x in (visits.reference, visits.usual, visits)]
    size = points[0].var(0, correction=0).sum().sqrt().clamp(min=1e-30)
    return far(*(x / size for x in points))


def where_they_lie(lacking: Tensor, values: Tensor, logged: Tensor, names: list[str]) -> str:
    """The column of `values` [n, ·] in which the `lacking` rows stand out most from the `logged` ones, in words."""
    found = values[lacking]
    column = int(((found - logged.mean(0)) / spread(logged)).abs().median(0).values.argmax())
    levels = values.new_tensor([0.05, 0.95])
    (low, high), (least, most) = (x[:, column].quantile(levels).tolist() for x in (found, logged))
    span = f"{low:.3g}" if f"{low:.3g}" == f"{high:.3g}" else f"{low:.3g} to {high:.3g}"
    return f"In those steps {names[column]} is {span}, and in the logs it is mostly {least:.3g} to {most:.3g}."
