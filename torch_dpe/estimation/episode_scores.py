"""The third step of an estimate: each episode's score, or its derivative along chosen directions of θ."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..inference.evidence import Scores
from ..model.foresight import monte_carlo_error
from ..nuisances.interface import Nuisances
from ..policies import derivatives
from ..problem.problem import Problem
from .calibrated import Calibration
from .cross_fitting import CrossFit, Fold, Part
from .row_scores import RowScorer


@dataclass(frozen=True)
class _Shares:
    """One part's rows at one bandwidth."""

    total: Tensor  # [N, D], each row's share of the score
    direct: Tensor  # [N, D], and of its direct term
    shown: dict[str, Tensor]  # each [N], for diagnostics
    gaps: dict[str, Tensor]  # each [D], in the mean score of the part's episodes


def episode_scores(
    problem: Problem, nuisances: Nuisances, directions: Tensor | None = None, shared: CrossFit | None = None
) -> list[Scores]:
    """The paper's φ at each of the nuisances' bandwidths; with `directions` [P, D], its ψ along them."""
    crossed = shared or CrossFit(problem, nuisances, slopes=directions is not None)
    folds = crossed.folds
    shares_of = _values if directions is None else _Derivatives(problem, nuisances, folds, directions)
    zeros = partial(torch.zeros, dtype=torch.float64, device=problem.device)
    rungs, width = len(nuisances.kernels), 1 if directions is None else directions.shape[1]
    total, direct = zeros(2, rungs, problem.data.num_episodes, width)
    held_rows = torch.cat([fold.held_rows.nonzero()[:, 0] for fold in folds])
    shown: list[dict[str, Tensor]] = []
    gaps: list[dict[str, Tensor]] = [defaultdict(lambda: zeros(1, width)) for _ in range(rungs)]
    trust = zeros(())
    for part in crossed.parts():
        episodes = torch.cat([view.rows.episodes for view in part.views])
        share = 0 if part.calibration is None else part.calibration.episodes / len(problem.episodes)
        trust += 0 if part.calibration is None else share * part.calibration.trust
        for rung, shares in enumerate(shares_of(part)):
            total[rung].index_add_(0, episodes, shares.total)
            direct[rung].index_add_(0, episodes, shares.direct)
            for name, gap in shares.gaps.items():
                gaps[rung][name] += share * gap
            if part.in_pool:
                columns = (zeros(len(problem.rows)).index_copy(0, held_rows, x) for x in shares.shown.values())
                shown.append(dict(zip(shares.shown, problem.workers.sum(*columns), strict=True)))
        del part  # before the next is made
    total, direct = problem.workers.sum(total, direct)
    if (foresight := nuisances.foresight) is not None:
        batches = foresight.batch_sums if directions is None else foresight.gradients @ directions
        noise = (trust if problem.estimator.calibrated else 1) * monte_carlo_error(batches)
        gaps = [{**x, "rollouts": noise} for x in gaps]
        if directions is None:  # the direct term is the roll-outs' value. Without a correction, that is the estimate
            rolled = foresight.sums.mean(1)[problem.fold.to(problem.device), None]
            direct, total = direct + rolled, total + rolled * (problem.estimator.weights == "none")
    folds_of, by_unit = problem.unit_folds, problem.by_unit
    return [
        Scores(nuisances, kernel, by_unit(total[i]), by_unit(direct[i]), folds_of, shown[i], dict(gaps[i]))
        for i, kernel in enumerate(nuisances.kernels)
    ]


def _joined(columns: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
    return {name: torch.cat([x[name] for x in columns]) for name in columns[0]}


def _values(part: Part) -> Iterator[_Shares]:
    direct, fit = torch.cat([view.starts * view.value.value for view in part.views])[:, None], part.calibration
    if fit is not None:
        totals, gaps = fit.shares(), fit.gaps()
        for_subgroups = fit.without_model(totals)
    for i in part.rungs:
        shown = _joined([x.columns | {"shares": x.shares} for x in part.scored(i)])
        if fit is None:
            yield _Shares(shown["shares"][:, None], direct, shown, {})
        else:
            shown["shares"] = for_subgroups[:, i]
            yield _Shares(totals[:, i, None], direct, shown, {name: gap[i] for name, gap in gaps.items()})


class _Derivatives:
    """Carries the directions through each fold's d^q and d^w heads, and then through the score."""

    def __init__(self, problem: Problem, nuisances: Nuisances, folds: Sequence[Fold], directions: Tensor) -> None:
        self.folds, self.foresight, self.directions = folds, nuisances.foresight, directions
        self.jvp = partial(derivatives.jvp, nuisances.target.policy, problem.support.clip, directions=directions)
        self.on_pool = self.jvp(problem.rows.observations, problem.rows.steps)
        self.q_heads, self.w_heads = [], []
        for fold in folds:
            tangents = self.on_pool[fold.train_rows]
            self.q_heads.append(fold.q_head(tangents, directions))
            self.w_heads.append([fold.w_head(rung, tangents, directions) for rung in range(len(fold.flows))])
            fold.settle()

    def __call__(self, part: Part) -> Iterator[_Shares]:
        joined = torch.cat(
            [
                self.on_pool[fold.held_rows] if part.in_pool else self.jvp(view.rows.observations, view.rows.steps)
                for fold, view in zip(self.folds, part.views, strict=True)
            ]
        )
        tangents = joined.split([len(view.rows) for view in part.views])
        heads = [self._of_heads(k, view, tangents[k]) for k, view in enumerate(part.views)]
        missed = part.missed
        pushed = joined if missed is None else missed.pushed(joined)
        for rung in part.rungs:
            each = enumerate(zip(tangents, heads, strict=True))
            rows = _joined(
                [self._terms(part, rung, k, own, d_v, d_q, d_w[rung]) for k, (own, (d_v, d_q, *d_w)) in each]
            )
            total, direct, of_weights, d_weights = map(rows.pop, ("total", "direct", "of_weights", "d_weights"))
            gaps = {}
            if missed is not None:
                smooth = total - of_weights
                if self.foresight is not None:
                    smooth, gaps["model"] = self._with_model(missed.calibration, smooth, direct)
                # All but the paper's weights' own derivative is smooth, and the same at every bandwidth.
                direct = smooth + missed.shares(rung, joined, pushed)
                moved = -missed.calibration.basis.weighted_differences(d_weights)
                total = direct + of_weights + missed.rebalanced(moved)
                gaps["ridge"] = missed.calibration.ridge_gap(pushed[rung] + moved)
            yield _Shares(total, direct, rows, gaps)

    def _with_model(self, fit: Calibration, of_q: Tensor, at_starts: Tensor) -> tuple[Tensor, Tensor]:
        """Shares [N, D] of q's own gradient, moved toward the roll-outs' as far as the model is trusted; and a gap.

        The truth may lie with either. The starts keep their spread, which the roll-outs share.
        """
        assert self.foresight is not None
        rolled = self.foresight.gradients.mean(0) @ self.directions
        sums = (torch.stack([x.sum(0) for x in fit.split(column)]) for column in (of_q, at_starts, fit.starts[:, None]))
        own, first, episodes = fit.problem.workers.sum(*sums)  # by fold, since each fold's q has its own error
        moves = zip(fit.split(fit.starts[:, None]), rolled - first / episodes.clamp(min=1e-300), strict=True)
        in_model, own = at_starts + torch.cat([starts * move for starts, move in moves]), own.sum(0) / fit.episodes
        return of_q.lerp(in_model, fit.trust), fit.trust * (rolled - own) / 2

    def _of_heads(self, k: int, view: RowScorer, tangents: Tensor) -> list[Tensor]:
        """d^v, d^q, and d^w at each bandwidth. Each is [N, D]."""

        def expand(features: Tensor, head: Tensor) -> Tensor:
            return self.folds[k].blocks(view, len(head)).expand(features, head)

        d_v = view.value.along(tangents) + expand(view.value_features, self.q_heads[k])
        d_q = view.baseline.along(tangents) + expand(view.baseline_features, self.q_heads[k])
        d_w = [expand(view.state_features, head) for head in self.w_heads[k]]
        view.forget_features()
        return [d_v, d_q, *d_w]

    def _terms(
        self, part: Part, rung: int, k: int, tangents: Tensor, d_v: Tensor, d_q: Tensor, d_w: Tensor
    ) -> dict[str, Tensor]:
        scored = part.scored(rung)[k]
        d_log_ratio = part.log_ratios(rung)[k].along(tangents)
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
