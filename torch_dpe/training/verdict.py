"""What the held-out episodes say of the trained policy, and the furthest point on its way that they vouch for."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import nn

from .. import thresholds
from ..estimation.logging_value import logging_value
from ..estimation.steps import estimate_value
from ..estimation.valuing import recorded
from ..inference.differences import paired
from ..inference.records import Logs
from ..inference.results import Comparison, Evaluation
from ..inference.uncertainty import Uncertainty
from ..nuisances.learner import Learner
from ..problem.problem import Problem
from .path import Path

TRAINED = "trained"


@dataclass(frozen=True)
class Judgement:
    comparison: Comparison  # of the last round's policy
    safe_round: float  # 0 if no point passed
    safe_comparison: Comparison | None


def judge(problem: Problem, policy: nn.Module, path: Path, rounds: int) -> Judgement:
    """The `problem` scores only the held-out episodes, but fits its nuisances on all of them.

    The chance of a false claim is shared out: half to the last round, and half among the earlier points. So the
    furthest point that passes may be kept, however many were tried.
    """
    learner = Learner(problem)
    logging, logs = logging_value(problem, learner.settings), Logs.of(problem, problem.data)

    def compared(candidate: nn.Module) -> Comparison:
        found = estimate_value([learner], problem.policy(candidate))
        return _against(problem, recorded(found, [learner], logs), found.errors, logging)

    last = compared(policy)
    if passes(last, thresholds.FALSE_CLAIMS / 2):
        return Judgement(last, rounds, last)
    for point in path.points:
        earlier = compared(path.at(point, policy))
        if passes(earlier, thresholds.FALSE_CLAIMS / 2 / len(path.points)):
            return Judgement(last, point, earlier)
    return Judgement(last, 0, None)


def passes(comparison: Comparison, chance: float) -> bool:
    """Whether the gain over the logging policy is positive, with at most this `chance` of a false claim."""
    gain = comparison.difference(TRAINED)
    return gain.reliable and gain.interval(1 - 2 * chance)[0] > 0


def _against(problem: Problem, result: Evaluation, errors: Uncertainty, logging: Uncertainty) -> Comparison:
    """Where the policy partly leaves the logs, a lower bound stands in for its value, if that settles the matter."""
    plain = paired({TRAINED: (result, errors)}, logging)
    if result.reliable or result.beyond_logs is None or result.beyond_logs.share > thresholds.MOST_BOUNDED_SHARE:
        return plain
    beyond, rows = result.beyond_logs, problem.rows
    rewards = rows.rewards[rows.usable].double()
    poor = float(rewards.kthvalue(max(1, int(thresholds.POOR_REWARDS * len(rewards)))).values)
    if (rows.usable & (rows.discounts == 0) & problem.estimand.goes_on(rows.steps)).any():
        poor = min(poor, 0.0)  # such a step might also have been the end
    charge = max(0.0, beyond.rewards - beyond.steps * poor)
    note = (
        f"This value is a lower bound. For {beyond.share:.0%} of its time the policy is outside what the logs cover. "
        f"Those steps are counted as earning {poor:.3g} each, like a poor logged step, which takes {charge:.3g} off."
    )
    bound = replace(result, value=result.value - charge, reliable=True, warnings=[note, *result.warnings])
    lowered = replace(errors, scores=errors.scores - torch.tensor(charge).to(errors.scores))
    bounded = paired({TRAINED: (bound, lowered)}, logging)
    return bounded if bounded.verdict(TRAINED) == "better" else plain
