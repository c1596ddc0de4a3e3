"""The third step of an estimate: each episode's score, or its derivative along chosen directions of θ."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..inference.evidence import Scores
from ..nuisances.interface import Nuisances
from ..policies import derivatives
from ..problem.problem import Problem
from .cross_fitting import Fold, Part, scored_parts
from .missed_slope import MissedSlope
from .row_scores import RowScorer


@dataclass(frozen=True)
class _Shares:
    """One part's rows at one bandwidth."""

    total: Tensor  # [N, D], each row's share of the score
    direct: Tensor  # [N, D], and of its direct term
    shown: dict[str, Tensor]  # each [N], for diagnostics


def episode_scores(problem: Problem, nuisances: Nuisances, directions: Tensor | None = None) -> list[Scores]:
    """The paper's φ at each of the nuisances' bandwidths; with `directions` [P, D], its ψ along them."""
    folds = [Fold(problem, nuisances, k, slopes=directions is not None) for k in range(problem.pool.folds)]
    shares_of = _values if directions is None else _Derivatives(problem, nuisances, folds, directions)
    zeros = partial(torch.zeros, dtype=torch.float64, device=problem.device)
    rungs, width = len(nuisances.kernels), 1 if directions is None else directions.shape[1]
    total, direct = zeros(2, rungs, problem.data.num_episodes, width)
    held_rows = torch.cat([fold.held_rows.nonzero()[:, 0] for fold in folds])
    shown: list[dict[str, Tensor]] = []
    moved: dict[str, Tensor] = defaultdict(lambda: zeros(rungs))
    trust = zeros(())
    for part in scored_parts(problem, nuisances, folds):
        episodes = torch.cat([view.rows.episodes for view in part.views])
        for rung, shares in enumerate(shares_of(part)):
            total[rung].index_add_(0, episodes, shares.total)
            direct[rung].index_add_(0, episodes, shares.direct)
            if part.in_pool:
                columns = (zeros(len(problem.rows)).index_copy(0, held_rows, x) for x in shares.shown.values())
                shown.append(dict(zip(shares.shown, problem.workers.sum(*columns), strict=True)))
        if part.calibration is not None and directions is None:
            share = part.calibration.episodes / len(problem.episodes)
            trust += share * part.calibration.trust
            for name, gap in part.calibration.gaps().items():
                moved[name] += share * gap
    total, direct = problem.workers.sum(total, direct)
    gaps = [{name: gap[i].view(1, 1) for name, gap in moved.items()} for i in range(rungs)]
    if (foresight := nuisances.foresight) is not None:
        # The direct term is the roll-outs' value. Without a correction, that is the estimate.
        rolled = foresight.sums.mean(1)[problem.fold.to(problem.device), None]
        direct, total = direct + rolled, total + rolled * (problem.estimator.weights == "none")
        gaps = [x | {"rollouts": (trust if problem.estimator.calibrated else 1) * foresight.noise} for x in gaps]
    folds_of, by_unit = problem.unit_folds, problem.by_unit
    return [
        Scores(nuisances, kernel, by_unit(total[i]), by_unit(direct[i]), folds_of, shown[i], gaps[i])
        for i, kernel in enumerate(nuisances.kernels)
    ]


def _joined(columns: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
    return {name: torch.cat([x[name] for x in columns]) for name in columns[0]}


def _values(part: Part) -> list[_Shares]:
    direct = torch.cat([view.starts * view.value.value for view in part.views])[:, None]
    if part.calibration is None:
        totals = torch.stack([torch.cat([x.shares for x in rung]) for rung in part.scored], 1)
    else:
        totals = part.calibration.shares()
    own = totals if part.calibration is None else part.calibration.without_model(totals)  # for subgroups
    return [
        _Shares(total[:, None], direct, _joined([x.columns for x in rung]) | {"shares": shares})
        for total, shares, rung in zip(totals.T, own.T, part.scored, strict=True)
    ]


class _Derivatives:
    """Carries the directions through each fold's d^q and d^w heads, and then through the score."""

    def __init__(self, problem: Problem, nuisances: Nuisances, folds: Sequence[Fold], directions: Tensor) -> None:
        self.folds = folds
        self.jvp = partial(derivatives.jvp, nuisances.target.policy, problem.support.clip, directions=directions)
        self.on_pool = self.jvp(problem.rows.observations, problem.rows.steps)
        self.q_heads = [fold.q_head(self.on_pool[fold.train_rows], directions) for fold in folds]
        self.w_heads = [[x.w_head(flow, self.on_pool[x.train_rows], directions) for flow in x.flows] for x in folds]

    def __call__(self, part: Part) -> list[_Shares]:
        tangents = [
            self.on_pool[fold.held_rows] if part.in_pool else self.jvp(view.rows.observations, view.rows.steps)
            for fold, view in zip(self.folds, part.views, strict=True)
        ]
        of_q = [self._of_q(k, view, tangents[k]) for k, view in enumerate(part.views)]
        found, joined = [], torch.cat(tangents)
        missed = None if part.calibration is None else MissedSlope(part.calibration)
        pushed = joined if missed is None else missed.pushed(joined)
        for rung in range(len(part.scored)):
            rows = _joined([self._terms(part, rung, k, tangents[k], *of_q[k]) for k in range(len(of_q))])
            total, direct, of_weights, d_weights = map(rows.pop, ("total", "direct", "of_weights", "d_weights"))
            if missed is not None:
                # All but the paper's weights' own derivative is smooth, and the same at every bandwidth.
                direct = total - of_weights + missed.shares(rung, joined, pushed)
                total = direct + of_weights + missed.rebalanced(-missed.calibration.differences.T @ d_weights)
            found.append(_Shares(total, direct, rows))
        return found

    def _of_q(self, k: int, view: RowScorer, tangents: Tensor) -> tuple[Tensor, Tensor]:
        """d^v and d^q, each [N, D]."""
        head = self.q_heads[k]
        blocks = self.folds[k].blocks(view, len(head))
        d_v = view.value.along(tangents) + blocks.expand(view.value_features, head)
        return d_v, view.baseline.along(tangents) + blocks.expand(view.baseline_features, head)

    def _terms(self, part: Part, rung: int, k: int, tangents: Tensor, d_v: Tensor, d_q: Tensor) -> dict[str, Tensor]:
        view, scored, head = part.views[k], part.scored[rung][k], self.w_heads[k][rung]
        d_w = self.folds[k].blocks(view, len(head)).expand(view.state_features, head)
        d_log_ratio = part.log_ratios[rung][k].along(tangents)
        moved = {"start": d_v, "next": d_v, "baseline": d_q, "log_ratio": d_log_ratio, "w": d_w}
        of_weights = scored.weight_sensitivities()
        terms = {name: slope[:, None] * moved[name] for name, slope in scored.sensitivities().items()}
        return scored.columns | {
            "total": torch.stack(list(terms.values())).sum(0),
            "direct": terms["start"],
            "of_weights": terms["log_ratio"] + terms["w"],
            "d_weights": of_weights["log_ratio"][:, None] * d_log_ratio + of_weights["w"][:, None] * d_w,
            "d_v": d_v[:, 0],
            "d_q": d_q[:, 0],
            "d_w": d_w[:, 0],
            "d_log_ratio": d_log_ratio[:, 0],
        }
