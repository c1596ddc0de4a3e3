"""Cross-fitting: a fold solves its heads on its training rows, and scores the rows that it holds out."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from .. import scores
from ..data.transitions import Transitions, following
from ..kernels import Kernel
from ..networks.tensors import chunked
from ..nuisances.d_q import BellmanHead
from ..nuisances.d_w import FlowHead
from ..nuisances.interface import Basis, Nuisances
from ..nuisances.time_blocks import TimeBlocks, count_blocks
from ..problem.problem import Problem
from .row_scores import RowScorer


class Fold:
    """With `slopes`, its rows also carry the slopes in the action that a gradient needs."""

    def __init__(self, problem: Problem, nuisances: Nuisances, k: int, slopes: bool) -> None:
        self.problem, self.nuisances, self.k, self.slopes = problem, nuisances, k, slopes
        pool, mine = problem.pool, problem.mine(problem.rows.episodes)
        self.train_rows = pool.trains(k) & mine
        self.held_rows = (pool.fold == k) & mine
        self.size = int(pool.trains(k).sum())

    def _scorer(self, rows: Transitions, actions: Tensor, log_density: Tensor) -> RowScorer:
        return RowScorer(self.problem, self.nuisances, self.k, rows, actions, log_density, self.slopes)

    def _view(self, chosen: Tensor) -> RowScorer:
        log_density = self.nuisances.behavior.on_pool[self.k]
        return self._scorer(self.problem.rows[chosen], self.nuisances.actions[chosen], log_density[chosen])

    @cached_property
    def train(self) -> RowScorer:
        return self._view(self.train_rows)

    def held_out(self) -> Iterator[RowScorer]:
        """The pool's held-out rows first, then the rest of the data, a part at a time."""
        yield self._view(self.held_rows)
        for rows in self.problem.beyond_pool(self.k):
            actions = self.nuisances.target.actions(rows.observations, rows.steps)
            yield self._scorer(rows, actions, self.nuisances.behavior.log_density(self.k, rows))

    def blocks(self, view: RowScorer, count: int) -> TimeBlocks:
        return TimeBlocks(view.rows.steps, self.problem.estimand.horizon, count)

    def _training_blocks(self, features: Tensor) -> TimeBlocks:
        return self.blocks(self.train, count_blocks(self.problem.estimand.horizon, self.size, features.shape[1]))

    @cached_property
    def bellman(self) -> BellmanHead | None:
        """The d^q head, unless d^q is given or is zero."""
        q = self.nuisances.q.folds[self.k]
        if hasattr(q, "derivative") or not hasattr(q, "features"):
            return None
        train = self.train
        features, discounts = train.logged_features, self.problem.reach * train.rows.discounts
        blocks, ridge = self._training_blocks(features), getattr(q, "ridge", 1e-6)
        return BellmanHead(features, train.value_features, discounts, blocks, ridge, self.problem.workers)

    def flow(self, kernel: Kernel) -> tuple[FlowHead, Tensor] | None:
        """The w and d^w heads, and ρ's slope on the training rows; unless w is given or not needed."""
        if not isinstance(basis := self.nuisances.w[self.k], Basis):
            return None
        train = self.train
        log_ratio, features = train.log_ratio(kernel), train.state_features
        ratios, blocks = scores.ratio(log_ratio.value) * train.rows.usable, self._training_blocks(features)
        head = FlowHead(
            features,
            basis.partition,
            train.rows,
            ratios,
            train.starts,
            self.problem.reach,
            blocks,
            self.problem.workers,
        )
        return head, ratios[:, None] * log_ratio.slope

    def w(self, view: RowScorer, flow: tuple[FlowHead, Tensor] | None) -> Tensor:
        if flow is not None:
            return self.blocks(view, len(flow[0].head)).expand(view.state_features, flow[0].head)[:, 0]
        if view.w is None:
            return torch.ones_like(view.starts)
        return chunked(view.w, view.rows.observations, view.rows.steps)

    def q_head(self, tangents: Tensor, directions: Tensor) -> Tensor:
        """d^q along `directions` [P, D], under which the training rows' actions move by `tangents` [N, A, D]."""
        if self.bellman is None:
            return directions[None] if hasattr(self.nuisances.q.folds[self.k], "derivative") else directions[None, :0]
        discounts = self.problem.reach * self.train.rows.discounts[:, None]
        return self.bellman.jvp(discounts * following(self.train.value.along(tangents)))

    def w_head(self, flow: tuple[FlowHead, Tensor] | None, tangents: Tensor, directions: Tensor) -> Tensor:
        """d^w, likewise."""
        if flow is None:
            return directions[None] if hasattr(self.nuisances.w[self.k], "derivative") else directions[None, :0]
        return flow[0].jvp((flow[1][..., None] * tangents).sum(1))
