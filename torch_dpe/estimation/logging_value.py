"""The value of the policy that made the logs."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..inference import diagnostics
from ..inference.evidence import standard_error
from ..inference.uncertainty import Uncertainty
from ..nuisances.learner import Learner
from ..nuisances.settings import Neural
from ..problem.problem import Problem
from ..settings import budgets, thresholds
from .steps import score_ladder


def logging_value(problem: Problem, settings: Neural) -> Uncertainty:
    """The mean logged return. Where time limits cut it short, a fitted value function finishes it."""
    data, estimand = problem.data, problem.estimand
    if problem.pool.starts_anywhere:  # from every logged state, each step ahead has the logs' mean reward
        returns = data.returns * data.num_episodes / len(data) * estimand.remaining(torch.zeros(()))
    elif (tail := float(diagnostics.tails(problem).mean())) > thresholds.NEGLIGIBLE_TAIL:
        return _finished_returns(problem, settings, tail)
    else:
        discounts = estimand.gamma ** data.steps.double() * (data.steps < (estimand.horizon or math.inf))
        returns = torch.segment_reduce(discounts * data.rewards, "sum", lengths=data.lengths)
    return _of(problem, problem.by_unit(returns[:, None].to(problem.device)))


def _of(problem: Problem, scores: Tensor, **gaps: Tensor) -> Uncertainty:
    return Uncertainty(scores[None], problem.unit_folds[None], {name: x.view(1, 1) for name, x in gaps.items()})


def _finished_returns(problem: Problem, settings: Neural, tail: float) -> Uncertainty:
    """With unit weights the cumulative score telescopes to the logged return plus γ^T v(s_T)."""
    # With the actions blanked out, q is the logging policy's own value function and every ρ is one.
    data, blank = problem.data, problem.data.rewards.new_zeros(()).expand(len(problem.data), 1)
    chain = replace(data, actions=blank, log_probs=None, action_bounds=None)
    # A target carries values back by one step. Enough of them make what is left of the tail negligible.
    span = float(problem.estimand.remaining(torch.zeros(())))
    steps = min(max(600, int(budgets.STEPS_PER_TARGET * span * math.log(tail / thresholds.NEGLIGIBLE_TAIL))), 20_000)
    options = replace(
        problem.options,
        estimator="cdrk",
        smoothing=0.0,
        bandwidth=1.0,
        kernel="gaussian",
        behavior=lambda observations: torch.distributions.Normal(0 * observations[:, :1], 1.0),
        nuisances=replace(settings, model=False, steps=settings.steps or steps, behavior_steps=0),
        device=problem.device,
    )
    own = Problem.of(chain, options, scored=problem.fold >= 0)
    policy, kernel = own.policy(lambda s: s.new_zeros(len(s), 1)), own.kernel(own.rows.actions.new_ones(1))
    scores = score_ladder(own, Learner(own), policy, [kernel])[0]
    # The fitted tail carries the same episodes' noise again, and its errors show against the logged returns.
    tail = min(tail, 0.999)
    noise = standard_error(scores.total) * ((1 - tail) ** -2 - 1) ** 0.5
    return _of(own, scores.total, tail_noise=noise, tail_misfit=scores.corrections.mean() * tail / (1 - tail))
