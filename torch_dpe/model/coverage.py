"""The one notion of leaving the logs: a step is outside them if it is more unusual than logged episodes ever get.

A mixture of Gaussians follows the logged states and actions together, so it sees a gap between two ways of acting as
well as an edge. Training's roll-outs, the interval, `reliable` and `predict`'s marks all ask it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..networks.fitted import ALL, of_fold, only
from ..networks.gaussians import Gaussians, Whitened
from ..networks.tensors import chunked, spread
from ..problem.pool import Pool
from ..problem.support import resolution
from ..problem.warp import Warp
from ..settings import budgets, thresholds
from .dynamics import Dynamics
from .outcomes import Outcomes
from .usual import Usual

# A step has three blocks, and each is judged given those before it. The context is what no action changes.
# The time step comes just before the action, so a state that the logs pass through at any time is inside them.
CONTEXT, STATE, ACTION = range(3)


@dataclass(frozen=True)
class Coverage:
    """It holds only moments of groups of rows, so it can be shared where the rows cannot."""

    columns: Tensor  # [D], of the observations, the time step and the actions side by side
    ends: Tensor  # where each block stops among them, and before the last one where the time step does
    warp: Warp
    center: Tensor  # [D]
    scale: Tensor  # [D]
    mixture: Whitened  # for each fold
    edges: Tensor  # [3], the rarity of each block that only a few held-out episodes ever passed
    own_chance: Tensor  # that a new episode of the logging policy passes an edge

    @staticmethod
    def of(pool: Pool, context: Tensor, moved: Tensor) -> Coverage:
        """`moved` [S] picks the state among the observations. `context` [S + 1] picks others, and the time."""
        rows, actions = pool.rows, pool.rows.actions.shape[1]
        blocks = [x.nonzero()[:, 0] for x in (context[:-1] & ~moved, moved)]
        blocks += [len(moved) + context[-1:].nonzero()[:, 0], len(context) + torch.arange(actions, device=moved.device)]
        columns, ends = torch.cat(blocks), torch.tensor(list(map(len, blocks))).cumsum(0)
        points = _side_by_side(rows.observations, pool.warp(pool.support.clip(rows.actions)), rows.steps)[:, columns]
        center, scale = points[rows.usable].mean(0), spread(points[rows.usable])
        points = (points - center) / scale
        held = [((pool.fold == k) & rows.usable).nonzero()[:, 0] for k in range(pool.folds)]

        # Parts gain nothing by sitting on single levels, and an action just between two close ones is covered.
        blur = (resolution(points[rows.usable]) / 4).clamp(min=thresholds.FINEST_DETAIL)
        most = points.new_full(blur.shape, 2 * thresholds.FINEST_DETAIL)
        most[-actions:] = thresholds.COARSEST_DETAIL
        mixture = _likeliest(pool, points, held, blur).whitened(blur.minimum(most))

        rarities = [chunked(of_fold(partial(_rarity, mixture, ends), k), points[x]) for k, x in enumerate(held)]
        edges, own_chance = edges_of(torch.cat(rarities), rows.episodes[torch.cat(held)])
        return Coverage(columns, ends, pool.warp, center, scale, mixture, edges.to(points), own_chance)

    def tensors(self) -> dict[str, Tensor]:
        """The first fold's, as plain copies on the CPU."""
        found = vars(self) | vars(self.warp) | vars(self.mixture[only(0)])
        return {name: x.cpu().clone() for name, x in found.items() if isinstance(x, Tensor)}

    @staticmethod
    def from_tensors(tensors: Mapping[str, Tensor]) -> Coverage:
        def built(kind: Any, **given: Any) -> Any:
            return kind(**{x.name: tensors[x.name] for x in fields(kind) if x.name not in given}, **given)

        return built(Coverage, warp=built(Warp), mixture=built(Whitened))

    def rarity(self, observations: Tensor, actions: Tensor, steps: Tensor, folds: slice = ALL) -> Tensor:
        """Of each block, [K, n, 3], where 1 is the edge of the logs."""
        points = _side_by_side(observations, self.warp(actions), steps).index_select(-1, self.columns)
        standard = ((points - self.center) / self.scale).clamp(-1e4, 1e4).to(self.center)
        return _rarity(self.mixture, self.ends, standard, folds) / self.edges

    def leaves(self, observations: Tensor, actions: Tensor, steps: Tensor, folds: slice = ALL) -> Tensor:
        """How surely each block of a step is outside the logs, from 0 at their edge to 1 a little beyond, [K, n, 3]."""
        return ((self.rarity(observations, actions, steps, folds) - 1) / thresholds.EDGE_WIDTH).clamp(0, 1)


def coverage_of(usual: Usual, model: Outcomes | None) -> Coverage:
    """In the columns that the actions move, and given those that sway the logged action or those moves."""

    def fit() -> Coverage:
        context = usual.sways()
        moved = torch.zeros_like(context[:-1])
        if isinstance(model, Dynamics):
            moved, drivers = model.moved()
            context[:-1] |= drivers
        return Coverage.of(usual.pool, context, moved)

    return usual.pool.once((usual, isinstance(model, Dynamics), "coverage"), fit)


def edges_of(rarities: Tensor, episodes: Tensor) -> tuple[Tensor, Tensor]:
    """From held-out rows' rarities [N, B], the edge of each block, and the chance that a new episode passes it.

    As in conformal prediction, a new episode beats the r-th highest of E others with a chance of r / (E + 1).
    """
    kinds, place = episodes.unique(return_inverse=True)
    highest = rarities.new_zeros(len(kinds), rarities.shape[1])
    highest.scatter_reduce_(0, place[:, None].expand_as(rarities), rarities, "amax")
    rank = math.ceil(thresholds.EPISODES_BEYOND_THE_EDGE * len(kinds) ** 0.5)
    edges = highest.topk(rank, 0).values[-1].clamp(min=thresholds.NEAREST_EDGE)
    return edges, rarities.new_tensor(rank / (len(kinds) + 1))


def first_exits(leaves: Tensor, visits: Tensor) -> Tensor:
    """The discounted chance that each step of some episodes [T, ...] is the first one outside the logs."""
    inside = torch.cat([torch.ones_like(leaves[:1]), 1 - leaves[:-1]]).cumprod(0)
    return visits * inside * leaves


def _side_by_side(observations: Tensor, actions: Tensor, steps: Tensor) -> Tensor:
    return torch.cat([observations, steps[..., None].to(observations), actions.to(observations)], -1)


def _rarity(mixture: Whitened, ends: Tensor, points: Tensor, folds: slice) -> Tensor:
    return mixture[folds].rarity(points, ends.to(points.device))[..., [CONTEXT, STATE, -1]]


def _likeliest(pool: Pool, points: Tensor, held: list[Tensor], blur: Tensor) -> Gaussians:
    """The mixtures gain parts for as long as that makes the `held`-out rows likelier."""
    members, generator = pool.members(), pool.generator("coverage")

    def some(rows: Tensor, count: int) -> Tensor:
        return points[rows[torch.randperm(len(rows), generator=generator)[:count]]]

    count = min(budgets.COVERAGE_ROWS, *map(len, members))
    training, tests = torch.stack([some(x, count) for x in members]), [some(x, count) for x in held]
    found: list[tuple[float, Gaussians]] = []
    for parts in budgets.COVERAGE_PARTS:
        if found and count < parts * budgets.ROWS_PER_COLUMN * points.shape[1]:
            break
        whitened = (mixture := Gaussians.fit(training, parts, blur)).whitened(blur)
        likelihood = sum(float(whitened[only(k)].log_joint(x[None]).logsumexp(-1).sum()) for k, x in enumerate(tests))
        if found and likelihood < found[-1][0]:
            break
        found.append((likelihood, mixture))
    return found[-1][1]
