"""Overlap: the chance that an episode of the policy ever leaves the logs, and whether the logs explore at all."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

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


@dataclass(frozen=True)
class Exits:
    """Steps of the policy, and the share of its episodes that first leave the logs at each."""

    observations: Tensor  # [n, S]
    actions: Tensor  # [n, A]
    episodes: Tensor  # [n], the logged one from whose start the policy came there
    starts: Tensor  # [n], the share of its episodes that begin there
    by_state: Tensor  # [n]
    by_action: Tensor  # [n]
    own_chance: float  # that of the logging policy

    @staticmethod
    def of(problem: Problem, pool: Pool, nuisances: Nuisances, w: Tensor) -> Exits:
        """From the model's roll-outs if there are any, and otherwise from the scored rows, weighted by w."""
        audit, target, rows = nuisances.audit, nuisances.target, pool.scored
        coverage = coverage_of(nuisances.behavior.usual, audit.model if audit else None)

        def judged(k: int, observations: Tensor, steps: Tensor, given: Tensor | None) -> tuple[Tensor, ...]:
            # A bound that was only guessed from a pile of actions must not hide that the policy goes beyond it.
            actions = target.of_fold(k).unbounded(observations, steps, given)
            if (bounds := problem.data.action_bounds) is not None:
                actions = actions.clamp(*(bound.to(actions) for bound in bounds))
            return observations, actions, chunked(of_fold(coverage.leaves, k), observations, actions, steps)

        if audit is not None and pool.sequential:
            path = audit.path
            states, steps = (x[:-1].transpose(0, 1).flatten(1, 2) for x in (path.observations, path.steps))
            each = [judged(k, states[k], steps[k], None) for k in range(pool.folds)]
            observations, actions, leaves = map(torch.cat, zip(*each, strict=True))
            outside = leaves[:, STATE:].amax(1).view(pool.folds, len(path.discounts), -1).transpose(0, 1)
            first = torch.zeros_like(outside).index_fill(0, path.steps.new_zeros(1), 1)
            episodes, starts, exits = (
                x.expand_as(outside).transpose(0, 1).flatten()
                for x in (audit.episodes, first, first_exits(outside, path.visits()))
            )
        else:  # every exit counts as a first one, since w follows the policy only within the logs
            fold = pool.fold[pool.fold >= 0]
            held = {k: (fold == k).nonzero()[:, 0] for k in fold.unique().tolist()}
            each = [judged(k, rows.observations[x], rows.steps[x], rows.actions[x]) for k, x in held.items()]
            observations, actions, leaves = map(torch.cat, zip(*each, strict=True))
            chosen = torch.cat(list(held.values()))
            episodes, starts = rows.episodes[chosen], (rows.first * rows.weights)[chosen]
            exits = (w.clamp(min=0) * rows.mass)[chosen] * leaves[:, ACTION]
        exits, starts = exits / exits.sum().maximum(starts.sum()), starts / starts.sum()
        by_state = exits * leaves[:, STATE] / leaves[:, STATE:].sum(1).clamp(min=1e-300)
        return Exits(observations, actions, episodes, starts, by_state, exits - by_state, float(coverage.own_chance))

    @property
    def chance(self) -> float:
        """That an episode ever leaves the logs, beyond the chance that one of their own does."""
        return max(0.0, float((self.by_state + self.by_action).sum()) - self.own_chance) / (1 - self.own_chance)

    def by_episode(self, count: int) -> Tensor:
        """Of the `chance`, and of the starts, the part that belongs to each of the logs' episodes, [count, 2]."""
        exits = self.by_state + self.by_action
        parts = torch.stack([exits * self.chance / exits.sum().clamp(min=1e-300), self.starts], 1)
        return parts.new_zeros(count, 2).index_add(0, self.episodes, parts).cpu()

    @property
    def share_by_state(self) -> float:
        return float(self.by_state.sum() / (self.by_state + self.by_action).sum().clamp(min=1e-300))


def where_they_lie(exits: Tensor, values: Tensor, logged: Tensor, names: list[str]) -> str:
    """The column of `values` [n, ·] in which the `exits` [n] stand out most from the `logged` rows, in words."""
    found = values[evenly(exits, 256)]
    column = int(((found - logged.mean(0)) / spread(logged)).abs().median(0).values.argmax())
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
