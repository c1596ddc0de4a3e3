"""One estimate, from the logs to its interval. Every verb goes through these steps.

1. `Problem.of` lays out the rows, the folds and the estimand.
2. `Learner.fit` fits each fold's q, w and π_b.
3. `episode_scores` scores each episode with the nuisances that never saw it.
4. `infer` turns the scores into a number, an interval and warnings.
"""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from ..inference.evidence import Evidence
from ..inference.infer import infer_value
from ..inference.results import Evaluation
from ..nuisances.learner import Learner
from ..policies.wrapping import Policy
from ..problem.problem import Problem
from . import bandwidth
from .episode_scores import episode_scores


def gather_evidence(problem: Problem, learner: Learner, policy: Policy, directions: Tensor | None = None) -> Evidence:
    """Steps 2 and 3, for the value or for its derivatives along `directions` [P, D]."""
    kernels = bandwidth.candidates(problem, learner.behavior(problem), policy, directions is not None)
    fits = learner.fit(problem, policy, kernels)
    if directions is None:
        fits = [replace(fit, lookahead=fit.q.lookahead(fit.target)) for fit in fits]
    ladder = [scores for nuisances in fits for scores in episode_scores(problem, nuisances, directions)]
    return bandwidth.choose(problem, ladder)


def estimate_value(problem: Problem, learner: Learner, policy: Policy) -> tuple[Evaluation, Tensor]:
    """Steps 2 to 4: the evaluation, and the episodes' scores [E] behind it."""
    evidence = gather_evidence(problem, learner, policy)
    return infer_value(problem, evidence), evidence.scores.total[:, 0]
