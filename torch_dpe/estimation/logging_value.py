"""The value of the policy that made the logs."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from .. import budgets, thresholds
from ..inference import diagnostics
from ..inference.evidence import standard_error
from ..inference.results import Estimate
from ..nuisances.learner import Learner
from ..nuisances.settings import Neural
from ..problem.problem import Problem
from .episode_scores import episode_scores


def logging_value(problem: Problem, settings: Neural) -> tuple[Estimate, Tensor]:
    """The mean logged return. Where time limits cut it short, a fitted value function finishes it."""
    if (tail := float(diagnostics.tails(problem).mean())) > thresholds.NEGLIGIBLE_TAIL:
        # With the actions blanked out, q is the logging policy's own value function and every ρ is one.
        data, blank = problem.data, problem.data.rewards.new_zeros(()).expand(len(problem.data), 1)
        chain = replace(data, actions=blank, log_probs=blank[:, 0] - math.log(2 * math.pi) / 2, action_bounds=None)
        # A target carries values back by one step. Enough of them make what is left of the tail negligible.
        span = float(problem.estimand.remaining(torch.zeros(())))
        steps = min(
            max(600, int(budgets.STEPS_PER_TARGET * span * math.log(tail / thresholds.NEGLIGIBLE_TAIL))), 20_000
        )
        options = replace(
            problem.options,
            estimator="cdrk",
            smoothing=0.0,
            bandwidth=1.0,
            kernel="gaussian",
            behavior=None,
            nuisances=replace(settings, model=False, steps=settings.steps or steps),
            device=problem.device,
        )
        return _finish_returns(Problem.of(chain, options))
    scores = torch.zeros(problem.data.num_episodes, dtype=torch.float64, device=problem.device)
    for rows in (problem.rows, *map(problem.rows_of, problem.beyond)):
        scores[rows.episodes[rows.first]] = rows.returns_to_go()[rows.first]
    return _estimate(scores, 0.0), scores


def _finish_returns(problem: Problem) -> tuple[Estimate, Tensor]:
    """With unit weights the cumulative score telescopes to the logged return plus γ^T v(s_T)."""
    policy, kernel = problem.policy(lambda s: s.new_zeros(len(s), 1)), problem.kernel(problem.rows.actions.new_ones(1))
    nuisances = Learner(problem).fit(problem, policy, [kernel])[0]
    result = episode_scores(problem, nuisances)[0]
    # The fitted tail carries the same episodes' noise again, and its errors show against the logged returns.
    scores, tail = result.total[:, 0], min(float(diagnostics.tails(problem).mean()), 0.999)
    noise = standard_error(scores) * ((1 - tail) ** -2 - 1) ** 0.5
    misfit = result.corrections.mean() * tail / (1 - tail)
    return _estimate(scores, math.hypot(noise, misfit, diagnostics.disagreement(result))), scores


def _estimate(scores: Tensor, systematic: float) -> Estimate:
    stderr = float(standard_error(scores))
    return Estimate(value=float(scores.mean()), stderr=stderr, systematic=systematic, episodes=len(scores))
