"""A gradient, as a pull on the action in each of some logged and imagined states."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.rollouts import Rollouts, Step
from ..model.slopes import action_slopes
from ..policies import derivatives
from ..problem.problem import Problem
from ..settings import budgets
from .linearised import ROUTES, Linearised
from .row_terms import CrossFit

_WITHOUT_THE_MODEL = (0, 2, 4)  # the routes that the model's roll-outs take over, as far as it is trusted


@dataclass(frozen=True)
class Pulls:
    """The gradient by each route is Σ coefficients · ∇τ(s), plus `rest`."""

    observations: Tensor
    steps: Tensor
    actions: Tensor  # τ(s) when they were found
    coefficients: Tensor  # [n, A, routes]
    rest: Tensor  # [P, routes], from derivatives that the user gave


def shares_of(paper: float, calibration: float) -> Tensor:
    """How much of each route an estimate takes. The d^q route has no δ in it, and so no noise to drop."""
    return torch.tensor([1.0, paper, 1.0, paper, calibration], dtype=torch.float64)


def trust_of(linearised: Linearised) -> float:
    """How much of the gradient is taken along the model's roll-outs."""
    method, nuisances = linearised.problem.method, linearised.crossed.nuisances
    if linearised.calibration is not None:
        return float(linearised.calibration.trust)
    if nuisances.imagined is None:
        return 0.0
    return 1.0 if method.estimator.weights == "none" else method.imagined / (1 + method.imagined)


def kept_shares(linearised: Linearised) -> Tensor:
    """What is left of each route on the logged rows, [routes]."""
    kept = torch.ones(len(ROUTES), dtype=torch.float64, device=linearised.problem.device)
    kept[slice(None) if linearised.calibration is None else list(_WITHOUT_THE_MODEL)] = 1 - trust_of(linearised)
    return kept


def logged_pulls(linearised: Linearised, rung: int, weights: bool = True) -> Pulls:
    crossed, problem = linearised.crossed, linearised.problem
    rows, target, scale = crossed.pool.rows, crossed.folds[0].held.target, kept_shares(linearised) / problem.mass
    given = any(
        hasattr(x, "derivative") for x in (crossed.nuisances.q.part(0, linearised.outcome), crossed.nuisances.w[0])
    )
    coefficients, rest = linearised.coefficients(
        rung, derivatives.size(target.policy) if given else 0, bool(scale[0]), weights
    )
    actions = crossed.joined(lambda fold: fold.held.actions) if crossed.pool.scored is rows else target.on(rows)
    return Pulls(rows.observations, rows.steps, actions, coefficients * scale, rest * scale)


class Rolled:
    """The value's slope in each action along the model's roll-outs, which `gradient` takes from the starts.

    Training takes its imagined ones instead. Either way, the calibration's fitted slope corrects the model's there too.
    """

    def __init__(self, crossed: CrossFit, outcome: int) -> None:
        nuisances = crossed.nuisances
        audit, imagined = nuisances.audit, nuisances.imagined
        assert audit is not None
        step: Step
        self.path: Rollouts = audit.path if imagined is None else imagined.path
        if imagined is not None:
            step, q, trace = imagined.step, imagined.q, imagined.trace
        else:  # a user's q may be anything, so it only finishes the roll-outs off
            step, q, trace = audit.model.step, nuisances.q.values, budgets.TRACE if nuisances.q.learned else 1.0
        self.slopes = action_slopes(step, audit.model, q, nuisances.target, self.path, outcome, trace)
        self.imagined = imagined

    def pulls(self, linearised: Linearised, generator: torch.Generator) -> Pulls:
        """On the scored folds' roll-outs: each step's share of the visits, times the trust in the model."""
        folds, problem, path = [fold.k for fold in linearised.crossed.folds], linearised.problem, self.path

        def flat(x: Tensor) -> Tensor:
            return x[:, folds].transpose(0, 1).flatten(1, 2)

        observations, actions, steps, slopes = map(flat, (*path.at(slice(-1)), self.slopes))
        coefficients = torch.nn.functional.pad(slopes[..., None], (0, len(ROUTES) - 1))
        if (calibration := linearised.calibration) is not None:
            for own, k, *place in zip(coefficients, folds, observations, actions, steps, strict=True):
                own[..., -1] = linearised.crossed.balance.slopes(k, *place, calibration.errors.T)[0]  # type: ignore[call-arg]
        columns = [x.flatten(0, 1) for x in (observations, steps, actions, coefficients)]
        if self.imagined:
            count = math.ceil((problem.method.imagined or 1) * len(linearised.terms.rows))
            fading = self.imagined.fading ** torch.arange(len(path.discounts)).to(path.discounts)
            alive = flat(path.alive(problem.estimand.gamma) * fading[:, None, None]).flatten()
            if problem.estimand.horizon is not None:  # roll-outs from all over the logs would crowd the last steps
                counts = columns[1][alive > 0].bincount(minlength=problem.estimand.horizon).to(alive)
                alive = alive / counts.clamp(min=counts.mean() / 4)[columns[1]]
            chosen = torch.multinomial(alive.double().cpu(), count, replacement=True, generator=generator)
            columns, visits = [x[chosen] for x in columns], slopes.new_full((count,), visits_in_reach(problem) / count)
        else:
            visits = flat(path.visits()).flatten().double() / (len(folds) * path.steps.shape[-1])
        visits = visits * trust_of(linearised) * linearised.terms.starts.sum() / problem.mass
        return Pulls(
            columns[0], columns[1], columns[2], visits[:, None, None] * columns[3], slopes.new_zeros(0, len(ROUTES))
        )


def visits_in_reach(problem: Problem) -> float:
    """The discounted number of steps that the gradient follows from each start."""
    return 1 / max(1 - problem.method.reach * problem.estimand.gamma, 1 / problem.effort.span)
