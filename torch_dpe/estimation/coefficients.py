"""The whole gradient, as one coefficient for each row's action, so that it costs one backward pass of the actor."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels import Kernel
from ..nuisances.interface import Nuisances
from ..policies import derivatives
from ..policies.wrapping import Policy
from ..problem.problem import Problem
from .cross_fitting import Fold
from .row_scores import Local, RowScorer

TERMS = ("direct", "kernel", "q", "w")  # d^v(s₁); the K′ term; the −d^q + d^v term; the d^w term


@dataclass(frozen=True)
class Linearisation:
    """The gradient estimate as Σ_i c_i · ∇τ(s_i) over this worker's rows of the pool, plus `rest`."""

    coefficients: Tensor  # [N, A, terms]
    rest: Tensor | None  # [terms, P]: from episodes beyond the pool, and from derivatives that the user gave
    value: Tensor  # this worker's share of the estimated objective


def linearise(problem: Problem, nuisances: Nuisances, kernel: Kernel) -> Linearisation:
    """Back-propagate the mean score through the heads, to a coefficient for each row's action."""
    episodes, policy = len(problem.episodes), nuisances.target.policy
    coefficients = torch.zeros(*nuisances.actions.shape, len(TERMS), dtype=torch.float64, device=problem.device)
    value, rest = coefficients.new_zeros(()), []
    for k in range(problem.pool.folds):
        fold = Fold(problem, nuisances, k, slopes=True)
        flow, bellman = fold.flow(kernel), fold.bellman
        q_sums, w_sums = [], []
        for part, view in enumerate(fold.held_out()):
            log_ratio = view.log_ratio(kernel, problem.estimator.density_at)
            scored = view.score(log_ratio.value, fold.w(view, flow))
            slopes = {name: slope / episodes for name, slope in scored.sensitivities().items()}
            value += scored.shares.detach().sum() / episodes
            own = _own_coefficients(view, log_ratio, slopes)
            if part == 0:
                coefficients[fold.held_rows] += own
            else:
                rows = view.rows
                rest.append(derivatives.vjp(policy, problem.support.clip, rows.observations, rows.steps, own))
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
            on_next_value = (problem.reach * train.rows.discounts[:, None] * bellman.vjp(q_sum)).roll(1, 0)
            coefficients[fold.train_rows] += train.value.slope[..., None] * on_next_value[:, None]
        elif q_sum.numel():
            rest.append(q_sum[0].T)
        if flow is not None:
            coefficients[fold.train_rows] += flow[1][..., None] * flow[0].vjp(w_sum)[:, None]
        elif w_sum.numel():
            rest.append(w_sum[0].T)
    return Linearisation(coefficients, torch.stack(rest).sum(0) if rest else None, value)


def _terms(**columns: Tensor) -> Tensor:
    """Stack on a last axis in the order of TERMS, with zeros for those left out."""
    zeros = torch.zeros_like(next(iter(columns.values())))
    return torch.stack([columns.get(term, zeros) for term in TERMS], -1)


def _own_coefficients(view: RowScorer, log_ratio: Local, slopes: dict[str, Tensor]) -> Tensor:
    """What a held-out row's action does to the score directly, with the heads held still. [N, A, terms]."""
    return _terms(
        direct=slopes["start"][:, None] * view.value.slope,
        kernel=slopes["log_ratio"][:, None] * log_ratio.slope,
        q=slopes["next"][:, None] * view.value.slope + slopes["baseline"][:, None] * view.baseline.slope,
    )


def term_shares(correction: float) -> Tensor:
    """How much of each term the estimate takes, [terms]."""
    return torch.tensor([1.0, correction, correction, correction], dtype=torch.float64)


def term_gradients(problem: Problem, policy: Policy, linearisation: Linearisation, mixes: Tensor) -> Tensor:
    """Weighted sums [C, P] of the estimate's terms, with weights `mixes` [C, terms], over all workers."""
    mine = problem.mine(problem.rows.episodes)
    rows, mixes = problem.rows[mine], mixes.to(problem.device)
    coefficients = linearisation.coefficients[mine] @ mixes.T
    total = derivatives.vjp(policy, problem.support.clip, rows.observations, rows.steps, coefficients)
    return problem.workers.sum(total if linearisation.rest is None else total + mixes @ linearisation.rest)[0]
