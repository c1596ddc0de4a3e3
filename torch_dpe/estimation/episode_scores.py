"""The third step of an estimate: each episode's score, or its derivative along chosen directions of θ."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from ..data.transitions import Transitions
from ..inference.evidence import Scores
from ..networks.tensors import chunked
from ..nuisances.interface import Nuisances
from ..policies import derivatives
from ..problem.problem import Problem
from .cross_fitting import Fold


def episode_scores(problem: Problem, nuisances: Nuisances, directions: Tensor | None = None) -> list[Scores]:
    """The paper's φ at each of the nuisances' bandwidths; with `directions` [P, D], its ψ along them."""
    zeros = partial(torch.zeros, dtype=torch.float64, device=problem.device)
    shape = (len(nuisances.kernels), problem.data.num_episodes, 1 if directions is None else directions.shape[1])
    total, direct = zeros(shape), zeros(shape)
    shown: dict[str, Tensor] = defaultdict(lambda: zeros(len(total), len(problem.rows)))
    for k in range(problem.pool.folds):
        fold = Fold(problem, nuisances, k, slopes=directions is not None)
        parts = _values(fold) if directions is None else _derivatives(fold, directions)
        for part, rung, episodes, shares, start_shares, columns in parts:
            total[rung].index_add_(0, episodes, shares)
            direct[rung].index_add_(0, episodes, start_shares)
            for name, column in columns.items() if part == 0 else ():
                shown[name][rung, fold.held_rows] = column
    total, direct, *summed = problem.workers.sum(total, direct, *shown.values())
    scored = problem.episodes
    folds = problem.fold[scored].to(problem.device)
    return [
        Scores(nuisances, kernel, total[i, scored], direct[i, scored], folds, dict(zip(shown, rows, strict=True)))
        for i, (kernel, *rows) in enumerate(zip(nuisances.kernels, *summed, strict=True))
    ]


# Which part of the held-out rows and which bandwidth; then by row the episode, the share of the score, the share of
# its direct term, and what diagnostics look at.
_Shares = tuple[int, int, Tensor, Tensor, Tensor, dict[str, Tensor]]


def _values(fold: Fold) -> Iterator[_Shares]:
    kernels, lookahead = fold.nuisances.kernels, fold.nuisances.lookahead
    flows = [fold.flow(kernel) for kernel in kernels]
    for part, view in enumerate(fold.held_out()):
        rows, baseline, offset = view.rows, None, 0.0
        if lookahead is not None:
            baseline = chunked(partial(lookahead.backup, fold.k), rows.observations, rows.actions, rows.steps)
            offset = float(lookahead.offsets[fold.k])
        direct = view.starts * (view.value.value + offset)
        for rung, (kernel, flow) in enumerate(zip(kernels, flows, strict=True)):
            log_ratio = view.log_ratio(kernel, fold.problem.estimator.density_at)
            scored = view.score(log_ratio.value, fold.w(view, flow), baseline)
            shares = scored.shares + offset * view.starts
            yield part, rung, rows.episodes, shares[:, None], direct[:, None], scored.columns


def _derivatives(fold: Fold, directions: Tensor) -> Iterator[_Shares]:
    def tangents_of(rows: Transitions) -> Tensor:
        policy, clip = fold.nuisances.target.policy, fold.problem.support.clip
        return derivatives.jvp(policy, clip, rows.observations, rows.steps, directions)

    kernels, trained_on = fold.nuisances.kernels, tangents_of(fold.train.rows)
    flows = [fold.flow(kernel) for kernel in kernels]
    q_head = fold.q_head(trained_on, directions)
    w_heads = [fold.w_head(flow, trained_on, directions) for flow in flows]
    for part, view in enumerate(fold.held_out()):
        tangents, blocks = tangents_of(view.rows), fold.blocks(view, len(q_head))
        d_v = view.value.along(tangents) + blocks.expand(view.value_features, q_head)
        d_q = view.baseline.along(tangents) + blocks.expand(view.baseline_features, q_head)
        for rung, (kernel, flow, w_head) in enumerate(zip(kernels, flows, w_heads, strict=True)):
            log_ratio = view.log_ratio(kernel, fold.problem.estimator.density_at)
            scored = view.score(log_ratio.value, fold.w(view, flow))
            d_w = fold.blocks(view, len(w_head)).expand(view.state_features, w_head)
            d_log_ratio = log_ratio.along(tangents)
            moved = {"start": d_v, "next": d_v, "baseline": d_q, "log_ratio": d_log_ratio, "w": d_w}
            terms = {name: slope[:, None] * moved[name] for name, slope in scored.sensitivities().items()}
            first = {"d_v": d_v[:, 0], "d_q": d_q[:, 0], "d_w": d_w[:, 0], "d_log_ratio": d_log_ratio[:, 0]}
            shares = torch.stack(list(terms.values())).sum(0)
            yield part, rung, view.rows.episodes, shares, terms["start"], scored.columns | first
