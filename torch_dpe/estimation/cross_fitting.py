"""Cross-fitting: a fold solves its heads on its training rows, and scores the rows that it holds out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import torch
from torch import Tensor

from ..data.transitions import Transitions, following
from ..formulas import scores
from ..formulas.kernels import Kernel
from ..networks.tensors import chunked
from ..nuisances.balance import Balance
from ..nuisances.d_q import BellmanHead
from ..nuisances.d_w import FlowHead
from ..nuisances.interface import Basis, Nuisances
from ..nuisances.time_blocks import TimeBlocks, count_blocks
from ..problem.problem import Problem
from .calibrated import Calibration, Forecast
from .missed_slope import MissedSlope
from .row_scores import Local, RowScorer, Scored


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

    def held_out(self, episodes: Tensor | None) -> RowScorer:
        """This worker's share of the rows that the fold holds out: of the pool, or of `episodes` beyond it."""
        if episodes is None:
            return self._view(self.held_rows)
        problem = self.problem
        rows = problem.rows_of(episodes[(problem.fold[episodes] == self.k) & problem.mine(episodes)])
        actions = self.nuisances.target.actions(rows.observations, rows.steps)
        return self._scorer(rows, actions, self.nuisances.behavior.log_density(self.k, rows))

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

    @cached_property
    def flows(self) -> list[FlowHead | None]:
        """The w and d^w heads at each bandwidth, unless w is given or unused."""
        return [self.pilot if x is self.nuisances.target.kernel else self._flow(x) for x in self.nuisances.kernels]

    @cached_property
    def pilot(self) -> FlowHead | None:
        """The same at the bandwidth that the nuisances were fitted with."""
        return self._flow(self.nuisances.target.kernel)

    def _ratios(self, kernel: Kernel) -> Local:
        """ρ on the training rows. It is not kept, since a slope for every rung, row and action is large."""
        log_ratio = self.train.log_ratio(kernel)
        ratios = scores.ratio(log_ratio.value) * self.train.rows.usable
        return Local(ratios, ratios[:, None] * log_ratio.slope)

    def _flow(self, kernel: Kernel) -> FlowHead | None:
        if not isinstance(basis := self.nuisances.w[self.k], Basis):
            return None
        train = self.train
        return FlowHead(
            train.state_features,
            basis.partition,
            train.rows,
            self._ratios(kernel).value,
            train.starts,
            self.problem.reach,
            self._training_blocks(train.state_features),
            self.problem.workers,
        )

    def settle(self) -> None:
        """Solve all the heads, and let go of the training rows' features."""
        _ = self.flows, self.pilot, self.slopes and self.bellman
        if "train" in vars(self):
            self.train.forget_features()

    def ratios(self, view: RowScorer) -> list[Tensor]:
        """w on the view's rows at each bandwidth, and last at the pilot's."""
        found = [self._w(view, flow) for flow in (*self.flows, self.pilot)]
        view.forget_features()
        return found

    def _w(self, view: RowScorer, flow: FlowHead | None) -> Tensor:
        if flow is not None:
            return self.blocks(view, len(flow.head)).expand(view.state_features, flow.head)[:, 0]
        if view.w is None:
            return torch.ones_like(view.starts)
        return chunked(view.w, view.rows.observations, view.rows.steps)

    def q_head(self, tangents: Tensor, directions: Tensor) -> Tensor:
        """d^q along `directions` [P, D], under which the training rows' actions move by `tangents` [N, A, D]."""
        if self.bellman is None:
            return directions[None] if hasattr(self.nuisances.q.folds[self.k], "derivative") else directions[None, :0]
        discounts = self.problem.reach * self.train.rows.discounts[:, None]
        return self.bellman.jvp(self.train.logged_features, discounts * following(self.train.value.along(tangents)))

    def w_head(self, rung: int, tangents: Tensor, directions: Tensor) -> Tensor:
        """d^w at one bandwidth, likewise."""
        if (flow := self.flows[rung]) is None:
            return directions[None] if hasattr(self.nuisances.w[self.k], "derivative") else directions[None, :0]
        return flow.jvp(self.train.state_features, self._ratios(self.nuisances.kernels[rung]).along(tangents))

    def w_pull(self, flow: FlowHead, head: Tensor) -> Tensor:
        """The transpose of `w_head` at the first bandwidth: [B, M, C] to the training rows' actions, [N, A, C]."""
        slope = self._ratios(self.nuisances.kernels[0]).slope
        return slope[..., None] * flow.vjp(self.train.state_features, head)[:, None]


@dataclass(frozen=True)
class Part:
    """One part of the logs, with each fold's held-out rows scored at each bandwidth."""

    in_pool: bool
    views: list[RowScorer]  # [K]
    rungs: range
    log_ratios: Callable[[int], list[Local]]  # [K] at one rung; only the last is kept
    scored: Callable[[int], list[Scored]]  # likewise
    calibration: Calibration | None

    @cached_property
    def missed(self) -> MissedSlope | None:
        return None if self.calibration is None else MissedSlope(self.calibration)


class CrossFit:
    """The folds, and the parts of the logs that they score. With `slopes`, for a gradient."""

    def __init__(self, problem: Problem, nuisances: Nuisances, slopes: bool) -> None:
        self.problem, self.nuisances = problem, nuisances
        self.folds = [Fold(problem, nuisances, k, slopes) for k in range(problem.pool.folds)]
        self.balance = Balance.of(problem.pool, nuisances) if problem.estimator.calibrated else None
        self._kept: Part | None = None

    def parts(self) -> Iterator[Part]:
        """The pool first, then the rest of the logs. A part is kept for the next pass only if there is no other."""
        for fold in self.folds:
            fold.settle()
        if self.problem.beyond:
            yield from map(self._part, (None, *self.problem.beyond))
        else:
            self._kept = self._kept or self._part(None)
            yield self._kept

    def _part(self, episodes: Tensor | None) -> Part:
        problem, nuisances, folds = self.problem, self.nuisances, self.folds
        views = [fold.held_out(episodes) for fold in folds]
        rungs = range(len(nuisances.kernels))

        @lru_cache(1)
        def log_ratios(rung: int) -> list[Local]:
            return [view.log_ratio(nuisances.kernels[rung], problem.estimator.density_at) for view in views]

        *w, visits = zip(*(fold.ratios(view) for fold, view in zip(folds, views, strict=True)), strict=True)
        score = partial(_score, nuisances, views, log_ratios, w)
        calibration = None
        if self.balance is not None:
            weights = torch.stack([torch.cat([x.weights.detach() for x in score(None, i)]) for i in rungs], 1)
            calibration = Calibration(
                problem, self.balance, views, weights, torch.cat(visits), _forecast(nuisances, views)
            )
        return Part(episodes is None, views, rungs, log_ratios, lru_cache(1)(partial(score, calibration)), calibration)


def _score(
    nuisances: Nuisances,
    views: list[RowScorer],
    log_ratios: Callable[[int], list[Local]],
    w: Sequence[Sequence[Tensor]],
    calibration: Calibration | None,
    rung: int,
) -> list[Scored]:
    adjustments = [None] * len(views) if calibration is None else calibration.adjustments(rung)
    each = zip(views, log_ratios(rung), w[rung], adjustments, strict=True)
    return [view.score(nuisances.kernels[rung], ratio.value, own, moved) for view, ratio, own, moved in each]


def _forecast(nuisances: Nuisances, views: Sequence[RowScorer]) -> Forecast | None:
    if (foresight := nuisances.foresight) is None:
        return None
    residuals = [foresight.backups(view.k, view.rows) - view.baseline.value[:, None] for view in views]
    sums = [foresight.sums[view.k].mean().expand(len(view.rows)) for view in views]
    return Forecast(torch.cat(residuals), torch.cat(sums))
