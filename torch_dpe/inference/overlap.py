"""Overlap, visit by visit: the share of the policy's time for which the logs hold nothing similar."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..networks.tensors import chunked, neighbour_distances, spread
from ..nuisances.balance import value_slopes
from ..nuisances.interface import Nuisances
from ..problem.problem import Problem
from ..settings import budgets, thresholds


@dataclass(frozen=True)
class Visits:
    """A sample of the states in which the policy acts, and of logged rows to hold them against."""

    observations: Tensor
    steps: Tensor
    rewards: Tensor
    length: float  # the discounted number of steps in one of its episodes
    reference: Tensor  # rows of the pool
    usual: Tensor  # rows of other episodes, which show how far apart logged rows usually are

    @staticmethod
    def of(problem: Problem, nuisances: Nuisances, w: Tensor, advantages: Tensor) -> Visits:
        """From the model's roll-outs if there are any, and otherwise from the logged states, weighted by w.

        There the policy is credited with the logged reward plus its own action's advantage over the logged one.
        """
        pool, rows = problem.pool, problem.rows
        generator = pool.generator("overlap")

        def sample(weights: Tensor, count: int) -> Tensor:
            weights = weights.double().cpu().nan_to_num(0, 0, 0).clamp(min=1e-300)
            return torch.multinomial(weights, count, replacement=True, generator=generator)

        observations, steps, rewards, weights = (
            rows.observations,
            rows.steps,
            rows.rewards + advantages,
            w * rows.usable,
        )
        length = weights.sum() / (rows.first & (pool.fold >= 0)).sum()
        if nuisances.foresight is not None:
            path = nuisances.foresight.path
            observations, steps, rewards, weights = (
                x.flatten(0, 2) for x in (path.observations[:-1], path.steps[:-1], path.rewards, path.visits())
            )
            length = path.visits().sum(0).mean()
        probes = budgets.ROUGH_PROBE_ROWS if problem.rough else budgets.PROBE_ROWS
        chosen = sample(weights, probes)
        apart = pool.fold == 0 if pool.folds > 1 else rows.episodes % 2 == 0
        reference = (~apart & rows.usable).nonzero()[:, 0]
        reference = reference[torch.randperm(len(reference), generator=generator)[: budgets.REFERENCE_ROWS]]
        usual = sample(apart & rows.usable, probes).to(reference)
        reference = reference if len(reference) else usual
        return Visits(observations[chosen], steps[chosen], rewards[chosen], float(length), reference, usual)


def far(reference: Tensor, usual: Tensor, probes: Tensor) -> Tensor:
    """Which `probes` are further from the `reference` points than nearly all of the `usual` ones are."""
    usual, probes = (neighbour_distances(x, reference, thresholds.NEIGHBOURS) for x in (usual, probes))
    return probes > usual.quantile(thresholds.USUAL_DISTANCE).clamp(min=thresholds.NEAR)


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
    rows, moments = problem.rows, partial(chunked, nuisances.behavior.moments, dtype=None)
    # A bound that was only guessed from a pile of actions must not hide that the policy goes beyond it.
    bounds = problem.data.action_bounds
    low, high = (None, None) if bounds is None else (x.to(rows.actions) for x in bounds)
    places = [(rows.observations[x], rows.steps[x]) for x in (visits.reference, visits.usual)]
    places.append((visits.observations, visits.steps))
    actions = [rows.actions[visits.reference], rows.actions[visits.usual], nuisances.target.policy.act(*places[-1])]
    actions = actions if bounds is None else [x.clamp(low, high) for x in actions]
    laws = [moments(*place).unbind(1) for place in places]
    departures = [(x - mean) / deviation for x, (mean, deviation) in zip(actions, laws, strict=True)]
    lacking = torch.zeros_like(visits.steps, dtype=torch.bool)
    for points in (actions, departures):
        lacking |= far(*((x - points[0].mean(0)) @ whitening(points[0]) for x in points))
    return lacking, actions[-1]


def uncovered_states(problem: Problem, nuisances: Nuisances, visits: Visits) -> Tensor:
    """Which visits are unlike any logged state, with each direction counted by how much the value depends on it."""
    states = problem.rows.observations
    slopes = value_slopes(problem.pool, nuisances)[:, : states.shape[1]].double()
    strengths, axes = torch.linalg.eigh(slopes.T @ slopes)
    metric = (axes * strengths.clamp(min=0).sqrt()).to(states) / spread(states)[:, None]
    points = [(x - states[0]) @ metric for x in (states[visits.reference], states[visits.usual], visits.observations)]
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
