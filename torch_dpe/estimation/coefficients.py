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
from .cross_fitting import CrossFit
from .missed_slope import MissedSlope

# d^v(s₁); the K′ term; the −d^q + d^v term; the d^w term; the slope of q's error, as the calibration fits it
TERMS = ("direct", "kernel", "q", "w", "calibration")


@dataclass(frozen=True)
class Linearisation:
    """The gradient estimate as Σ_i c_i · ∇τ(s_i) over this worker's rows of the pool, plus `rest`."""

    coefficients: Tensor  # [N, A, terms]
    rest: Tensor | None  # [terms, P]: from episodes beyond the pool, and from derivatives that the user gave
    value: Tensor  # this worker's share of the estimated objective
    signal: float  # the share of the calibration's term that is not noise


def linearise(problem: Problem, nuisances: Nuisances, shared: CrossFit | None = None) -> Linearisation:
    """Back-propagate the mean score through the heads, to a coefficient for each row's action. It takes one kernel."""
    episodes, policy = len(problem.episodes), nuisances.target.policy
    crossed = shared or CrossFit(problem, nuisances, slopes=True)
    folds = crossed.folds
    coefficients = torch.zeros(*nuisances.actions.shape, len(TERMS), dtype=torch.float64, device=problem.device)
    value, rest, signal = coefficients.new_zeros(()), [], 0.0
    q_sums: list[list[Tensor]] = [[] for _ in folds]
    w_sums: list[list[Tensor]] = [[] for _ in folds]
    for part in crossed.parts():
        missed: Sequence[Tensor] = [torch.zeros_like(view.value.slope) for view in part.views]
        trust = 0.0
        if (calibration := part.calibration) is not None:
            fitted = MissedSlope(calibration)
            missed = calibration.split(fitted.visits(0)[:, None] * fitted.slope / episodes)
            signal += float(fitted.signal_share() * calibration.episodes) / episodes
            value += calibration.shares().sum() / episodes
            if nuisances.foresight is not None and nuisances.target.policy.parameters():
                trust = float(calibration.trust)
                share = trust * calibration.episodes / episodes / problem.workers.size
                rest.append(_terms(q=share * nuisances.foresight.gradients.mean(0)).T)
        else:
            value += sum(scored.shares.detach().sum() for scored in part.scored[0]) / episodes
        for k, (fold, view) in enumerate(zip(folds, part.views, strict=True)):
            slopes = {name: slope / episodes for name, slope in part.scored[0][k].sensitivities().items()}
            # As far as the model is trusted, its roll-outs' gradient takes the place of q's own.
            on_value = _terms(direct=slopes["start"], q=(1 - trust) * slopes["next"] - trust * slopes["start"])
            on_baseline = _terms(q=(1 - trust) * slopes["baseline"])
            own = (
                view.value.slope[..., None] * on_value[:, None] + view.baseline.slope[..., None] * on_baseline[:, None]
            )
            own += _terms(kernel=slopes["log_ratio"][:, None] * part.log_ratios[0][k].slope, calibration=missed[k])
            if part.in_pool:
                coefficients[fold.held_rows] += own
            else:
                rest.append(derivatives.vjp(policy, problem.support.clip, view.rows.observations, view.rows.steps, own))
            blocks = fold.blocks(view, fold.bellman.blocks.count if fold.bellman else 1)
            q_sums[k].append(
                blocks.project(view.value_features, on_value) + blocks.project(view.baseline_features, on_baseline)
            )
            blocks = fold.blocks(view, flow[0].blocks.count if (flow := fold.flows[0]) else 1)
            w_sums[k].append(blocks.project(view.state_features, _terms(w=slopes["w"])))
        part = calibration = fitted = view = None  # type: ignore[assignment]  # freed before the next is made
    for k, fold in enumerate(folds):
        bellman, flow = fold.bellman, fold.flows[0]
        q_sum, w_sum = torch.stack(q_sums[k]).sum(0), torch.stack(w_sums[k]).sum(0)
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
    return Linearisation(coefficients, torch.stack(rest).sum(0) if rest else None, value, signal)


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
