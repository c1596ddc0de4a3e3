"""One estimate, from the logs to its interval. Every verb goes through these steps.

1. `Problem.of` lays out the rows, the folds and the estimand.
2. `Learner.fit` fits each fold's q, w and π_b.
3. `episode_scores` scores each episode with the nuisances that never saw it.
4. `infer_value` or `infer_gradient` turns the scores into a number, an interval and warnings.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from .. import budgets
from ..inference.evidence import Evidence, Scores
from ..inference.infer import infer_value
from ..inference.results import Evaluation
from ..inference.uncertainty import Uncertainty
from ..kernels import Kernel
from ..nuisances.interface import Nuisances
from ..nuisances.learner import Learner
from ..policies.wrapping import Policy
from ..problem.problem import Problem
from ..scores import Estimator
from . import bandwidth
from .episode_scores import episode_scores


def learners_for(problem: Problem) -> list[Learner]:
    """One for each repeat of the cross-fitting. On small data, one deal of the folds leaves too much to luck."""
    first = Learner(problem)
    return [first, *(Learner(problem.dealt_again(repeat)) for repeat in range(1, first.repeats))]


@dataclass(frozen=True)
class Valued:
    """An evaluation, the errors by which it can be paired with another, and each repeat's scores."""

    result: Evaluation
    errors: Uncertainty
    scores: list[Scores]


def estimate_values(learners: Sequence[Learner], policies: Sequence[Policy]) -> Iterator[Valued]:
    """Each policy's value in turn. What no policy changes is fitted once."""
    for policy in policies:
        yield estimate_value(learners, policy)


def estimate_value(learners: Sequence[Learner], policy: Policy) -> Valued:
    problem = learners[0].problem
    kernels = bandwidth.candidates(problem, learners[0].behavior(problem), policy)
    ladders = [score_ladder(learner.problem, learner, policy, kernels) for learner in learners]
    repeats = bandwidth.choose(problem, ladders)
    return Valued(infer_value(problem, repeats), Uncertainty.of(repeats), [x.scores for x in repeats])


def gradient_evidence(problem: Problem, learner: Learner, policy: Policy, directions: Tensor | None) -> Evidence:
    kernels = bandwidth.candidates(problem, learner.behavior(problem), policy)
    return bandwidth.choose(problem, [score_ladder(problem, learner, policy, kernels, directions)])[0]


def score_ladder(
    problem: Problem,
    learner: Learner,
    policy: Policy,
    kernels: Sequence[Kernel],
    directions: Tensor | None = None,
) -> list[Scores]:
    """Steps 2 and 3 at each bandwidth, for the value or for its derivatives along `directions` [P, D]."""
    fits = learner.fit(problem, policy, kernels)
    if directions is None:
        fits = [with_foresight(problem, fit) for fit in fits]
    return [scores for nuisances in fits for scores in episode_scores(problem, nuisances, directions)]


def with_foresight(problem: Problem, nuisances: Nuisances) -> Nuisances:
    """Add the model's roll-outs, for the values of `mdr` and `dm`. The other estimators have no use for them."""
    if not (problem.estimator.calibrated or problem.estimator == Estimator(weights="none")):
        return nuisances
    steps = 0 if problem.rough else budgets.ROLLED_STEPS
    return replace(nuisances, foresight=nuisances.q.foresee(problem.pool, nuisances.target, steps))
