"""One fold at work: heads solved on its training rows, applied to the rows that it holds out."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from .. import scores
from ..data.transitions import following
from ..kernels import Kernel
from ..nuisances.heads import BellmanHead, Blocks, FlowHead, count_blocks
from ..nuisances.protocol import Basis, chunked
from .study import Fit
from .views import View


class Fold:
    def __init__(self, fit: Fit, k: int, slopes: bool) -> None:
        self.fit, self.k, self.slopes, self.study = fit, k, slopes, fit.study
        pool = self.study.pool
        mine = self.study.mine(pool.rows.episodes)
        self.train_rows, self.held_rows = pool.trains(k) & mine, (pool.fold == k) & mine
        self.size = int(pool.trains(k).sum())

    def _view(self, rows: Tensor) -> View:
        study, fit = self.study, self.fit
        return View(fit, self.k, study.pool.rows[rows], fit.actions[rows], study.log_density(self.k)[rows], self.slopes)

    @cached_property
    def train(self) -> View:
        return self._view(self.train_rows)

    def held_out(self, beyond_pool: bool) -> Iterator[View]:
        """The pool's held-out rows first, then if asked the rest of the data, a part at a time."""
        yield self._view(self.held_rows)
        for rows in self.study.beyond_pool(self.k) if beyond_pool else ():
            actions = self.fit.target.actions(rows.observations, rows.steps)
            yield View(self.fit, self.k, rows, actions, self.study.log_density(self.k, rows), self.slopes)

    def blocks(self, view: View, count: int) -> Blocks:
        return Blocks(view.rows.steps, self.study.estimand.horizon, count)

    def _training_blocks(self, features: Tensor) -> Blocks:
        return self.blocks(self.train, count_blocks(self.study.estimand.horizon, self.size, features.shape[1]))

    @cached_property
    def bellman(self) -> BellmanHead | None:
        """The d^q head, unless d^q is given or is zero."""
        q = self.fit.q[self.k]
        if hasattr(q, "derivative") or not hasattr(q, "features"):
            return None
        train = self.train
        features, discounts = train.logged_features, self.fit.reach * train.rows.discounts
        blocks, ridge = self._training_blocks(features), getattr(q, "ridge", 1e-6)
        return BellmanHead(features, train.value_features, discounts, blocks, ridge, self.study.workers)

    def flow(self, kernel: Kernel) -> tuple[FlowHead, Tensor] | None:
        """The w and d^w heads, and ρ's slope on the training rows; unless w is given or not needed."""
        if not isinstance(basis := self.fit.w[self.k], Basis):
            return None
        train = self.train
        log_ratio, features = train.log_ratio(kernel), train.state_features
        ratios, blocks = scores.ratio(log_ratio.value) * train.rows.usable, self._training_blocks(features)
        head = FlowHead(
            features, basis.partition, train.rows, ratios, train.starts, self.fit.reach, blocks, self.study.workers
        )
        return head, ratios[:, None] * log_ratio.slope

    def w(self, view: View, flow: tuple[FlowHead, Tensor] | None) -> Tensor:
        if flow is not None:
            return self.blocks(view, len(flow[0].head)).expand(view.state_features, flow[0].head)[:, 0]
        if view.w is None:
            return torch.ones_like(view.starts)
        return chunked(view.w, view.rows.observations, view.rows.steps)

    def q_head(self, tangents: Tensor, directions: Tensor) -> Tensor:
        """d^q along `directions` [P, D], under which the training rows' actions move by `tangents` [N, A, D]."""
        if self.bellman is None:
            return directions[None] if hasattr(self.fit.q[self.k], "derivative") else directions[None, :0]
        discounts = self.fit.reach * self.train.rows.discounts[:, None]
        return self.bellman.push(discounts * following(self.train.value.along(tangents)))

    def w_head(self, flow: tuple[FlowHead, Tensor] | None, tangents: Tensor, directions: Tensor) -> Tensor:
        """d^w, likewise."""
        if flow is None:
            return directions[None] if hasattr(self.fit.w[self.k], "derivative") else directions[None, :0]
        return flow[0].push((flow[1][..., None] * tangents).sum(1))
