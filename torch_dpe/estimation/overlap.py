"""Overlap: the chance that an episode of the policy ever leaves the logs, and whether the logs explore at all."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.audit import Audit
from ..model.coverage import ACTION, STATE, coverage_of, first_exits
from ..model.usual import Usual
from ..networks.fitted import of_fold
from ..networks.neighbours import nearest
from ..networks.sampling import evenly
from ..networks.tensors import chunked, spread
from ..nuisances.interface import Nuisances
from ..problem.pool import Pool
from ..problem.problem import Problem
from ..settings import budgets, thresholds

# From a fold, some steps and any given actions: the states, the policy's actions, and how surely each is outside.
Placer = Callable[[int, Tensor, Tensor, Tensor | None], tuple[Tensor, ...]]


class Steps(NamedTuple):
    """Some steps of a policy, each with the share of its episodes that begin there, and that first leave there."""

    observations: Tensor  # [n, S]
    actions: Tensor  # [n, A]
    episodes: Tensor  # [n], the logged one from whose start it came there
    starts: Tensor  # [n]
    by_state: Tensor  # [n]
    by_action: Tensor  # [n]


@dataclass(frozen=True)
class Exits:
    """Where, and how often, a policy leaves the logs."""

    steps: Steps
    own_chance: float  # that of the logging policy

    @staticmethod
    def of(problem: Problem, pool: Pool, nuisances: Nuisances, w: Tensor) -> Exits:
        """Along the model's roll-outs if there are any, and otherwise on the scored rows, weighted by w.

        A shift's roll-outs change only rough draws of what the logs would do, so its actions are judged on the rows.
        """
        audit, target = nuisances.audit, nuisances.target
        coverage, found = coverage_of(nuisances.behavior.usual, audit.model if audit else None), []

        def place(k: int, observations: Tensor, steps: Tensor, given: Tensor | None) -> tuple[Tensor, ...]:
            # A bound that was only guessed from a pile of actions must not hide that the policy goes beyond it.
            actions = target.of_fold(k).unbounded(observations, steps, given)
            if (bounds := problem.data.action_bounds) is not None:
                actions = actions.clamp(*(bound.to(actions) for bound in bounds))
            leaves = chunked(of_fold(coverage.leaves, k), observations, actions, steps)
            return observations, actions, leaves[:, STATE], leaves[:, ACTION]

        if audit is not None and pool.sequential:
            found.append(_rolled(place, audit, not target.policy.shifts))
        if not found or target.policy.shifts:
            found.append(_logged(place, pool, w))
        return Exits(Steps(*map(torch.cat, zip(*found, strict=True))), float(coverage.own_chance))

    @cached_property
    def each(self) -> Tensor:
        return self.steps.by_state + self.steps.by_action

    @cached_property
    def chance(self) -> float:
        """That an episode ever leaves the logs, beyond the chance that one of their own does."""
        return max(0.0, min(1.0, float(self.each.sum())) - self.own_chance) / (1 - self.own_chance)

    @property
    def share_by_state(self) -> float:
        return float(self.steps.by_state.sum() / self.each.sum().clamp(min=1e-300))

    def by_episode(self, count: int) -> Tensor:
        """Of the `chance`, and of the starts, the part that belongs to each of the logs' episodes, [count, 2]."""
        parts = torch.stack([self.each * self.chance, self.steps.starts], 1)
        parts = parts / torch.stack([self.each.sum(), self.steps.starts.sum()]).clamp(min=1e-300)
        return parts.new_zeros(count, 2).index_add(0, self.steps.episodes, parts).cpu()


def _rolled(place: Placer, audit: Audit, with_actions: bool) -> Steps:
    path, (folds, count) = audit.path, audit.episodes.shape
    states, steps = (x[:-1].transpose(0, 1).flatten(1, 2) for x in (path.observations, path.steps))
    each = (place(k, states[k], steps[k], None) for k in range(folds))
    observations, actions, by_state, by_action = map(torch.cat, zip(*each, strict=True))
    by_action = by_action * with_actions
    outside = by_state.maximum(by_action).view(folds, -1, count).transpose(0, 1)
    first = torch.zeros_like(outside).index_fill(0, steps.new_zeros(1), 1)
    episodes, starts, exits = (
        x.expand_as(outside).transpose(0, 1).flatten()
        for x in (audit.episodes, first / (folds * count), first_exits(outside, path.visits()) / (folds * count))
    )
    share = by_state / (by_state + by_action).clamp(min=1e-300)
    return Steps(observations, actions, episodes, starts, exits * share, exits * (1 - share))


def _logged(place: Placer, pool: Pool, w: Tensor) -> Steps:
    """Every exit counts as a first one, since w follows the policy only within the logs."""
    rows, fold = pool.scored, pool.fold[pool.fold >= 0]
    held = {k: (fold == k).nonzero()[:, 0] for k in fold.unique().tolist()}
    each = (place(k, rows.observations[x], rows.steps[x], rows.actions[x]) for k, x in held.items())
    observations, actions, _, by_action = map(torch.cat, zip(*each, strict=True))
    chosen, mass = torch.cat(list(held.values())), (rows.first * rows.weights).sum()
    starts, visits = (x[chosen] / mass for x in (rows.first * rows.weights, w.clamp(min=0) * rows.mass))
    return Steps(observations, actions, rows.episodes[chosen], starts, 0 * visits, visits * by_action)


def where_they_lie(exits: Tensor, values: Tensor, logged: Tensor, names: list[str]) -> str:
    """The column of `values` [n, ·] in which the `exits` [n] stand out most from the `logged` rows, in words."""
    found = values[evenly(exits, 256)]
    logged = logged[:: -(-len(logged) // budgets.REFERENCE_ROWS)]
    ranks = torch.linspace(0.05, 0.95, 10).to(logged)
    apart = (found.to(logged).quantile(ranks, 0) - logged.quantile(ranks, 0)).abs().mean(0)  # Wasserstein's distance
    column = int((apart / spread(logged)).argmax())
    levels = logged.new_tensor([0.05, 0.95])
    (low, high), (least, most) = (x[:, column].to(levels).quantile(levels).tolist() for x in (found, logged))
    span = f"{low:.3g}" if f"{low:.3g}" == f"{high:.3g}" else f"{low:.3g} to {high:.3g}"
    return f"In those steps {names[column]} is {span}, and in the logs it is mostly {least:.3g} to {most:.3g}."


def exploration(usual: Usual) -> float:
    """The least that an action varies given the state, as a share of how far it varies between states.

    Where that share is slight, it may be only μ's error, or the states may just lie far apart, as a catalogue's prices
    do. So it is measured again between rows in the most similar states, where μ's error cancels and noise does not.
    """
    pool = usual.pool
    rows = pool.rows[((pool.fold == 0) & pool.rows.usable).nonzero()[: budgets.SLICE_ROWS, 0]]
    actions, whole = pool.warp(rows.actions), usual.spread[0, 0]
    noise = actions - usual.mean(0, rows.observations, rows.steps)
    shares = noise.square().mean(0).sqrt() / whole
    if shares.min() < thresholds.LEAST_EXPLORATION and len(rows.episodes.unique()) > 1:
        points = (rows.observations - rows.observations.mean(0)) * usual.metric(0, rows.observations, rows.steps)
        similar = nearest(points, rows.episodes, 1)[:, 0]
        of_noise, of_actions = ((x - x[similar]).abs().median(0).values for x in (noise, actions))
        local = of_noise / of_actions.maximum(thresholds.FINEST_DETAIL * whole)
        shares = local.where(local > thresholds.MOSTLY_NOISE, shares)
    return float(shares.min())
