"""The value of the policy that made the logs."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..data.transitions import episode_weights
from ..inference.scores import Scores
from ..nuisances.learner import Learner
from ..nuisances.q import stretch_length
from ..nuisances.settings import Neural
from ..policies.shifts import shift
from ..problem.problem import Problem
from ..settings import budgets, thresholds
from .diagnostics import tails
from .steps import estimate_value, score_ladder


def logging_value(problem: Problem, settings: Neural) -> list[Scores]:
    """The mean logged sum of each outcome. Where time limits cut it short, a fitted value function finishes it."""
    data, estimand = problem.data, problem.estimand
    if not problem.pool.starts_anywhere and (tail := float(tails(problem).mean())) > thresholds.NEGLIGIBLE_TAIL:
        if data.lost_actions is not None:
            return problem.pool.once("logging", lambda: _as_if_none_had_left(problem, settings))
        scores = problem.pool.once("logging", lambda: _finished_returns(problem, settings, tail))
    else:
        if problem.pool.starts_anywhere:  # from every logged state, each step ahead has the logs' mean outcomes
            discounts: Tensor = estimand.remaining(torch.zeros(1)) * data.num_episodes / len(data)
        else:
            discounts = estimand.gamma ** data.steps.double() * (data.steps < (estimand.horizon or math.inf))
        outcomes = data.rewards[:, None] if data.costs is None else torch.cat([data.rewards[:, None], data.costs], 1)
        sums = torch.segment_reduce(discounts[:, None] * outcomes, "sum", lengths=data.lengths)
        scores = Scores(problem.by_unit((episode_weights(data)[:, None] * sums).to(problem.device)), problem.unit_folds)
    return [scores.column(outcome) for outcome in range(scores.total.shape[1])]


def _as_if_none_had_left(problem: Problem, settings: Neural) -> list[Scores]:
    """The last action may be why an episode was lost, so what it went on to earn must be judged by that action."""
    options = replace(problem.options, estimator=None, smoothing=0.0, nuisances=settings, device=problem.device)
    own = Problem.of(problem.data, options, scored=problem.fold >= 0)
    return estimate_value(own, Learner(own), [own.policy(shift(0), shifts=True)]).scores


def _finished_returns(problem: Problem, settings: Neural, tail: float) -> Scores:
    """With unit weights the cumulative score telescopes to the logged return plus γ^T v(s_T)."""
    # With the actions blanked out, q is the logging policy's own value function and every ρ is one.
    data, blank = problem.data, problem.data.rewards.new_zeros(()).expand(len(problem.data), 1)
    chain = replace(data, actions=blank, log_probs=None, action_bounds=None)
    # A target carries values back by half a stretch. Enough of them make what is left of the tail negligible.
    targets = float(problem.estimand.remaining(torch.zeros(()))) / ((stretch_length(problem.estimand) + 1) / 2)
    wanted = budgets.STEPS_PER_TARGET * targets * math.log(tail / thresholds.NEGLIGIBLE_TAIL)
    steps = problem.effort.steps(min(max(600, wanted), 20_000))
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
    (learner := Learner(own)).prepare()
    ((rung, _),) = score_ladder(own, learner.fit(own, [policy], [kernel])[0])
    # The fitted tail carries the same episodes' noise again, and its errors show against the logged returns.
    tail = min(tail, 0.999)
    noise, misfit = rung.scores.stderr * ((1 - tail) ** -2 - 1) ** 0.5, rung.corrections.mean(0) * tail / (1 - tail)
    return replace(rung.scores, gaps={"tail_noise": noise, "tail_misfit": misfit})
