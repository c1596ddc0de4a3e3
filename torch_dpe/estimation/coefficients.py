"""The whole gradient, as one coefficient for each row's action, so that it costs one backward pass of the actor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..inference.evidence import Scores, signal_share
from ..nuisances.interface import Nuisances
from ..policies import derivatives
from ..policies.wrapping import Policy
from ..problem.problem import Problem
from .cross_fitting import CrossFit, Fold, Part

# d^v(s₁); the K′ term; the −d^q + d^v term; the d^w term; the slope of q's error, as the calibration fits it
TERMS = ("direct", "kernel", "q", "w", "calibration")


@dataclass(frozen=True)
class Linearisation:
    """The gradient estimate as Σ_i c_i · ∇τ(s_i) over this worker's rows of the pool, plus `rest`."""

    coefficients: Tensor  # [N, A, terms]
    rest: Tensor | None  # [terms, P]: from episodes beyond the pool, and from derivatives that the user gave
    value: Tensor  # this worker's share of the estimated objective
    signal: float  # the share of the calibration's term that is not noise


@dataclass(frozen=True)
class _Pull:
    """What one fold's held-out rows, in one part of the logs, ask of the gradient. The last axis is the terms."""

    actions: Tensor  # [N, A, terms], with the heads held still
    q_head: Tensor  # [B, M, terms]
    w_head: Tensor  # [B, M, terms]


def linearise(problem: Problem, nuisances: Nuisances, shared: CrossFit | None = None) -> Linearisation:
    """Back-propagate the mean score through the heads, to a coefficient for each row's action. It takes one kernel."""
    crossed, policy = shared or CrossFit(problem, nuisances, slopes=True), nuisances.target.policy
    coefficients = torch.zeros(*nuisances.actions.shape, len(TERMS), dtype=torch.float64, device=problem.device)
    episodes, foresight = len(problem.episodes), nuisances.foresight if policy.parameters() else None
    rest: list[Tensor] = []
    heads: list[list[tuple[Tensor, Tensor]]] = [[] for _ in crossed.folds]

    def take_in(part: Part) -> tuple[Tensor, float]:
        """Returns the part's shares of the objective and of the signal."""
        missed: Sequence[Tensor] = [torch.zeros_like(view.value.slope) for view in part.views]
        value, signal, trust = sum(x.shares.detach().sum() for x in part.scored(0)), 0.0, 0.0
        if (fitted := part.missed) is not None:
            calibration = fitted.calibration
            share = float(calibration.episodes) / episodes
            missed = calibration.split(fitted.visits(0)[:, None] * fitted.slope / episodes)
            value, signal = calibration.shares().sum(), share * float(fitted.signal_share())
            if foresight is not None:
                trust = float(calibration.trust)
                rest.append(_terms(q=trust * share / problem.workers.size * foresight.gradients.mean(0)).T)
        for fold, view in zip(crossed.folds, part.views, strict=True):
            pull = _pull(fold, part, missed[fold.k], trust)
            view.forget_features()
            heads[fold.k].append((pull.q_head, pull.w_head))
            if part.in_pool:
                coefficients[fold.held_rows] += pull.actions
            else:
                places = view.rows.observations, view.rows.steps
                rest.append(derivatives.vjp(policy, problem.support.clip, *places, pull.actions))
        return torch.as_tensor(value) / episodes, signal

    values, signals = zip(*map(take_in, crossed.parts()), strict=True)  # so that no part outlives its turn
    for fold, sums in zip(crossed.folds, heads, strict=True):
        bellman, flow = fold.bellman, fold.flows[0]
        q_sum, w_sum = (torch.stack(x).sum(0) for x in zip(*sums, strict=True))
        if bellman is not None:
            train = fold.train
            on_next_value = (
                problem.reach * train.rows.discounts[:, None] * bellman.vjp(train.logged_features, q_sum)
            ).roll(1, 0)
            coefficients[fold.train_rows] += train.value.slope[..., None] * on_next_value[:, None]
        elif q_sum.numel():
            rest.append(q_sum[0].T)
        if flow is not None:
            coefficients[fold.train_rows] += fold.w_pull(flow, w_sum)
        elif w_sum.numel():
            rest.append(w_sum[0].T)
        fold.settle()
    others = torch.stack(rest).sum(0) if rest else None
    return Linearisation(coefficients, others, torch.stack(values).sum(), sum(signals))


def _pull(fold: Fold, part: Part, missed: Tensor, trust: float) -> _Pull:
    """As far as the model is trusted, q's own gradient is taken out, to make room for that of the roll-outs."""
    view, episodes = part.views[fold.k], len(fold.problem.episodes)
    slopes = {name: slope / episodes for name, slope in part.scored(0)[fold.k].sensitivities().items()}
    on_value = _terms(direct=slopes["start"], q=(1 - trust) * slopes["next"] - trust * slopes["start"])
    on_baseline = _terms(q=(1 - trust) * slopes["baseline"])
    own = view.value.slope[..., None] * on_value[:, None] + view.baseline.slope[..., None] * on_baseline[:, None]
    own += _terms(kernel=slopes["log_ratio"][:, None] * part.log_ratios(0)[fold.k].slope, calibration=missed)
    of_q = fold.blocks(view, fold.bellman.blocks.count if fold.bellman else 1)
    of_w = fold.blocks(view, flow.blocks.count if (flow := fold.flows[0]) else 1)
    return _Pull(
        own,
        of_q.project(view.value_features, on_value) + of_q.project(view.baseline_features, on_baseline),
        of_w.project(view.state_features, _terms(w=slopes["w"])),
    )


def _terms(**columns: Tensor) -> Tensor:
    """Stack on a last axis in the order of TERMS, with zeros for those left out."""
    zeros = torch.zeros_like(next(iter(columns.values())))
    return torch.stack([columns.get(term, zeros) for term in TERMS], -1)


def term_shares(correction: float) -> Tensor:
    """How much of each term an estimate takes that keeps this share of the whole correction, [terms]."""
    return torch.tensor([1.0] + [correction] * (len(TERMS) - 1), dtype=torch.float64)


def measured_shares(scores: Scores, linearisation: Linearisation) -> Tensor:
    """Each noisy term keeps the share of it that is signal. The d^q term has no δ in it, and is kept whole."""
    paper = signal_share(scores.corrections)
    return torch.tensor([1.0, paper, 1.0, paper, linearisation.signal], dtype=torch.float64)


def term_gradients(problem: Problem, policy: Policy, linearisation: Linearisation, mixes: Tensor) -> Tensor:
    """Weighted sums [C, P] of the estimate's terms, with weights `mixes` [C, terms], over all workers."""
    mine = problem.mine(problem.rows.episodes)
    rows, mixes = problem.rows[mine], mixes.to(problem.device)
    coefficients = linearisation.coefficients[mine] @ mixes.T
    total = derivatives.vjp(policy, problem.support.clip, rows.observations, rows.steps, coefficients)
    return problem.workers.sum(total if linearisation.rest is None else total + mixes @ linearisation.rest)[0]
