"""One estimate, from the logs to its interval. Every verb goes through these steps.

1. `Problem.of` lays out the rows, the folds and the estimand.
2. `Learner.fit` fits each fold's q, w and π_b.
3. `episode_scores` scores each episode with the nuisances that never saw it.
4. `infer_value` or `infer_gradient` turns the scores into a number, an interval and warnings.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from torch import Tensor

from ..formulas.kernels import Kernel
from ..formulas.scores import Estimator
from ..inference.evidence import Evidence, Scores
from ..inference.infer import infer_value
from ..inference.records import Logs, Record
from ..inference.results import Evaluation
from ..inference.uncertainty import Uncertainty
from ..nuisances.interface import Nuisances
from ..nuisances.learner import Learner
from ..policies.wrapping import Policy
from ..problem.problem import Problem
from ..runtime.cores import side_by_side
from ..settings import budgets
from . import bandwidth
from .episode_scores import episode_scores


def learners_for(problem: Problem) -> list[Learner]:
    """One for each repeat of the cross-fitting. On small data, one deal of the folds leaves too much to luck."""
    first = Learner(problem)
    return [first, *(Learner(problem.dealt_again(repeat)) for repeat in range(1, first.repeats))]


def prepare(learners: Sequence[Learner]) -> Iterator[None]:
    """Fit what no policy changes, with a pause after each repeat."""
    states = side_by_side([learner.prepared for learner in learners], learners[0].problem.pool.parallel)
    for learner, state in zip(learners, states, strict=True):
        learner.networks.load_state_dict(state)
        learner.behavior(learner.problem)
        yield


def estimate_values(
    learners: Sequence[Learner], policies: Sequence[Policy], logs: Logs | None
) -> Iterator[tuple[Evaluation, Uncertainty]]:
    """From prepared learners, each policy's value and the errors by which it can be paired with another, in order.

    With `logs`, a result has the record from which it can be split into subgroups.
    """
    jobs = [partial(_estimate_value, learners, policy.at_home(), logs) for policy in policies]
    for result, errors in side_by_side(jobs, learners[0].parallel):
        if result._record is not None and logs is not None:  # another process sends back a copy of them
            result = replace(result, _record=replace(result._record, logs=logs))
        yield result, errors


def _estimate_value(shared: Sequence[Learner], policy: Policy, logs: Logs | None) -> tuple[Evaluation, Uncertainty]:
    learners, problem = [learner.twin() for learner in shared], shared[0].problem
    kernels = bandwidth.candidates(problem, learners[0].behavior(problem), policy)
    ladders = [score_ladder(learner.problem, learner, policy, kernels) for learner in learners]
    repeats = bandwidth.choose(problem, ladders)
    result, errors = infer_value(problem, repeats), Uncertainty.of(repeats)
    if logs is not None:
        problems, scores = [learner.problem for learner in learners], [x.scores for x in repeats]
        result = replace(result, _record=Record.of(logs, problems, scores, errors.gaps, result.reliable))
    return result, errors


def gradient_evidence(problem: Problem, learner: Learner, policy: Policy, directions: Tensor | None) -> Evidence:
    learner.prepare()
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
    fits = [with_foresight(problem, fit, directions is not None) for fit in learner.fit(problem, policy, kernels)]
    return [scores for nuisances in fits for scores in episode_scores(problem, nuisances, directions)]


def with_foresight(problem: Problem, nuisances: Nuisances, slopes: bool = False) -> Nuisances:
    """Add the model's roll-outs, for `mdr`, `mpg` and `dm`. The other estimators have no use for them.

    Nor has a gradient for training, which takes imagined states instead.
    """
    plain = problem.estimator == Estimator(weights="none") and not slopes
    if not (problem.estimator.calibrated or plain) or (slopes and (problem.rough or problem.reach < 1)):
        return nuisances
    steps = 0 if problem.rough else budgets.DIFFERENTIATED_STEPS if slopes else budgets.ROLLED_STEPS
    return replace(nuisances, foresight=nuisances.q.foresee(problem.pool, nuisances.target, steps))
