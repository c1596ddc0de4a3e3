"""The three passes over the folds: episode scores, their derivatives along directions, and the whole gradient."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from ..data.transitions import Transitions
from ..kernels import Kernel
from ..nuisances.lookahead import Lookahead
from ..nuisances.protocol import chunked
from ..policies import derivatives
from .folds import Fold
from .study import Fit
from .views import Local, View

TERMS = ("direct", "kernel", "q", "w")  # d^v(s₁); the K′ term; the −d^q + d^v term; the d^w term


@dataclass
class Sweep:
    """The scores at one bandwidth, and held-out values on the pool's rows for diagnostics."""

    kernel: Kernel
    scores: Tensor  # [E, D]: φ, or its derivative along D directions
    direct: Tensor  # [E, D]: the part that is v(s₁) or d^v(s₁)
    folds: Tensor  # [E]
    rows: dict[str, Tensor] = field(default_factory=dict)  # each [N]

    @property
    def corrections(self) -> Tensor:
        return self.scores - self.direct


def sweep(
    fit: Fit,
    kernels: Sequence[Kernel],
    directions: Tensor | None = None,
    lookahead: Lookahead | None = None,
    beyond_pool: bool = True,
) -> list[Sweep]:
    """Each episode's score at each bandwidth; with `directions` [P, D], the paper's ψ along them."""
    study, pool = fit.study, fit.study.pool
    shape = (study.data.num_episodes, 1 if directions is None else directions.shape[1])
    zeros = partial(torch.zeros, dtype=torch.float64, device=study.device)
    sweeps = [Sweep(kernel, zeros(shape), zeros(shape), study.fold.to(study.device)) for kernel in kernels]

    def tangents_of(rows: Transitions) -> Tensor:
        assert directions is not None
        return derivatives.push(fit.target.policy, study.support.clip, rows.observations, rows.steps, directions)

    moves = None if directions is None else tangents_of(pool.rows)
    for k in range(pool.folds):
        fold = Fold(fit, k, slopes=directions is not None)
        flows = [fold.flow(kernel) for kernel in kernels]
        if directions is not None and moves is not None:
            q_head = fold.q_head(moves[fold.train_rows], directions)
            w_heads = [fold.w_head(flow, moves[fold.train_rows], directions) for flow in flows]
        for part, view in enumerate(fold.held_out(beyond_pool)):
            rows, baseline, offset = view.rows, None, 0.0
            if lookahead is not None:
                baseline = chunked(partial(lookahead.backup, k), rows.observations, rows.actions, rows.steps)
                offset = float(lookahead.offsets[k])
            if moves is not None:
                tangents = tangents_of(rows) if part else moves[fold.held_rows]
                blocks = fold.blocks(view, len(q_head))
                d_v = view.value.along(tangents) + blocks.expand(view.value_features, q_head)
                d_q = view.baseline.along(tangents) + blocks.expand(view.baseline_features, q_head)
            for i, result in enumerate(sweeps):
                log_ratio, w = view.log_ratio(result.kernel, fit.estimator.density_at), fold.w(view, flows[i])
                scored = view.score(log_ratio.value, w, baseline)
                shown = {"w": w, "log_ratio": log_ratio.value, "weights": scored.weights, "residuals": scored.residuals}
                if moves is None:
                    shares = (scored.shares + offset * view.starts)[:, None]
                    direct = (view.starts * (view.value.value + offset))[:, None]
                else:
                    d_w = fold.blocks(view, len(w_heads[i])).expand(view.state_features, w_heads[i])
                    d_log_ratio = log_ratio.along(tangents)
                    moved = {"start": d_v, "next": d_v, "baseline": d_q, "log_ratio": d_log_ratio, "w": d_w}
                    parts = {name: slope[:, None] * moved[name] for name, slope in scored.sensitivities().items()}
                    shares, direct = torch.stack(list(parts.values())).sum(0), parts["start"]
                    shown |= {"d_v": d_v[:, 0], "d_q": d_q[:, 0], "d_w": d_w[:, 0], "d_log_ratio": d_log_ratio[:, 0]}
                result.scores.index_add_(0, rows.episodes, shares)
                result.direct.index_add_(0, rows.episodes, direct)
                for name, column in shown.items() if part == 0 else ():
                    result.rows.setdefault(name, zeros(len(pool.rows)))[fold.held_rows] = column
    for result in sweeps:
        result.scores, result.direct, *columns = study.workers.sum(result.scores, result.direct, *result.rows.values())
        result.rows = dict(zip(result.rows, columns, strict=True))
        if not beyond_pool:
            scored_episodes = pool.rows.episodes[pool.rows.first]
            result.scores, result.direct, result.folds = (
                x[scored_episodes] for x in (result.scores, result.direct, result.folds)
            )
    return sweeps


@dataclass
class Linearisation:
    """The gradient estimate as Σ_i c_i · ∇τ(s_i) over this worker's rows of the pool, plus `rest`."""

    coefficients: Tensor  # [N, A, terms]
    rest: Tensor | None  # [terms, P]: from episodes beyond the pool, and from derivatives that the user gave
    value: Tensor  # this worker's share of the estimated objective

    def add(self, gradients: Tensor) -> None:
        self.rest = gradients if self.rest is None else self.rest + gradients


def linearise(fit: Fit, kernel: Kernel, beyond_pool: bool) -> Linearisation:
    """Back-propagate the mean score through the heads, to a coefficient for each row's action."""
    study, pool = fit.study, fit.study.pool
    episodes = study.data.num_episodes if beyond_pool else int(pool.rows.first.sum())
    coefficients = torch.zeros(*fit.actions.shape, len(TERMS), dtype=torch.float64, device=study.device)
    result = Linearisation(coefficients, None, coefficients.new_zeros(()))
    for k in range(pool.folds):
        fold = Fold(fit, k, slopes=True)
        flow, bellman = fold.flow(kernel), fold.bellman
        q_sums, w_sums = [], []
        for part, view in enumerate(fold.held_out(beyond_pool)):
            log_ratio = view.log_ratio(kernel, fit.estimator.density_at)
            scored = view.score(log_ratio.value, fold.w(view, flow))
            slopes = {name: slope / episodes for name, slope in scored.sensitivities().items()}
            result.value += scored.shares.detach().sum() / episodes
            own = _own_coefficients(view, log_ratio, slopes)
            if part == 0:
                coefficients[fold.held_rows] += own
            else:
                rows = view.rows
                result.add(derivatives.pull(fit.target.policy, study.support.clip, rows.observations, rows.steps, own))
            blocks = fold.blocks(view, bellman.blocks.count if bellman else 1)
            q_sums.append(
                blocks.project(view.value_features, _terms(direct=slopes["start"], q=slopes["next"]))
                + blocks.project(view.baseline_features, _terms(q=slopes["baseline"]))
            )
            blocks = fold.blocks(view, flow[0].blocks.count if flow else 1)
            w_sums.append(blocks.project(view.state_features, _terms(w=slopes["w"])))
        q_sum, w_sum = torch.stack(q_sums).sum(0), torch.stack(w_sums).sum(0)
        if bellman is not None:
            train = fold.train
            on_next_value = (fit.reach * train.rows.discounts[:, None] * bellman.pull(q_sum)).roll(1, 0)
            coefficients[fold.train_rows] += train.value.slope[..., None] * on_next_value[:, None]
        elif q_sum.numel():
            result.add(q_sum[0].T)
        if flow is not None:
            coefficients[fold.train_rows] += flow[1][..., None] * flow[0].pull(w_sum)[:, None]
        elif w_sum.numel():
            result.add(w_sum[0].T)
    return result


def _terms(**columns: Tensor) -> Tensor:
    """Stack on a last axis in the order of TERMS, with zeros for those left out."""
    zeros = torch.zeros_like(next(iter(columns.values())))
    return torch.stack([columns.get(term, zeros) for term in TERMS], -1)


def _own_coefficients(view: View, log_ratio: Local, slopes: dict[str, Tensor]) -> Tensor:
    """What a held-out row's action does to the score directly, with the heads held still. [N, A, terms]."""
    return _terms(
        direct=slopes["start"][:, None] * view.value.slope,
        kernel=slopes["log_ratio"][:, None] * log_ratio.slope,
        q=slopes["next"][:, None] * view.value.slope + slopes["baseline"][:, None] * view.baseline.slope,
    )


def term_shares(correction: float) -> Tensor:
    """How much of each term the estimate takes, [terms]."""
    return torch.tensor([1.0, correction, correction, correction], dtype=torch.float64)


def term_gradients(fit: Fit, linearisation: Linearisation, mixes: Tensor) -> Tensor:
    """Weighted sums [C, P] of the estimate's terms, with weights `mixes` [C, terms], over all workers."""
    study = fit.study
    mine = study.mine(study.pool.rows.episodes)
    rows, mixes = study.pool.rows[mine], mixes.to(study.device)
    coefficients = linearisation.coefficients[mine] @ mixes.T
    total = derivatives.pull(fit.target.policy, study.support.clip, rows.observations, rows.steps, coefficients)
    return study.workers.sum(total if linearisation.rest is None else total + mixes @ linearisation.rest)[0]
