"""One value, from the logs to its interval. Every verb goes through these steps.

1. `Problem.of` lays out the rows, the folds and the estimand.
2. `Learner.fit` fits each fold's q, w and π_b. It is the only step with networks.
3. `row_terms` evaluates them on the rows that they never saw, as plain tensors.
4. `calibrate` and `score` turn those into each row's share of the score.
5. `infer_value` turns the scores into a number, an interval and warnings.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..formulas.calibration import calibrate
from ..formulas.score import modelled, score
from ..formulas.terms import Terms
from ..inference.infer import infer_value
from ..inference.ladder import Rung, choose
from ..inference.records import Logs
from ..inference.results import Evaluation
from ..inference.scores import Scores
from ..nuisances.interface import Nuisances
from ..nuisances.learner import Learner
from ..policies.wrapping import Policy
from ..problem.problem import Problem
from . import bandwidth
from .diagnostics import Sample, diagnose, setting_of
from .recording import record_of
from .row_terms import CrossFit, at_another_reach, row_terms
from .tally import Tally


@dataclass(frozen=True)
class Valued:
    """A policy's result, and for each outcome the scores by which it can be paired with another's."""

    result: Evaluation
    scores: list[Scores]


def estimate_value(problem: Problem, learner: Learner, policies: Sequence[Policy], logs: Sequence[Logs] = ()) -> Valued:
    """Of one policy, or of one for each fold. With each outcome's `logs`, the result can be split into subgroups."""
    kernels = bandwidth.candidates(problem, learner.prepare(), policies[0])
    return value_from(problem, learner.twin().fit(problem, policies, kernels), logs)


def value_from(
    problem: Problem, fits: Sequence[Nuisances], logs: Sequence[Logs] = (), known: Terms | None = None
) -> Valued:
    """`known` are the pool's terms at another reach, if there is one fit and nothing beyond the pool."""
    rungs, samples = zip(*(x for nuisances in fits for x in score_ladder(problem, nuisances, known)), strict=True)
    ladders = [[rung.column(outcome) for rung in rungs] for outcome in range(1 + problem.rows.costs.shape[1])]
    chosen = [choose(ladder, problem.options.bandwidth) for ladder in ladders]
    diagnosis, results, scores = diagnose(problem, samples[chosen[0]]), [], []
    for outcome, (ladder, at) in enumerate(zip(ladders, chosen, strict=True)):
        result, own = infer_value(ladder, at, diagnosis, setting := setting_of(problem, outcome))
        record = None
        if logs:  # a subgroup answers for its own episodes that leave the logs, and for all the other faults
            sound = result.reliable
            if diagnosis.of_leaving:
                sound = infer_value(ladder, at, replace(diagnosis, of_leaving=[]), setting)[0].reliable
            record = record_of(logs[outcome], samples[at], outcome, own, sound, diagnosis)
        results.append(replace(result, _record=record))
        scores.append(own)
    return Valued(replace(results[0], costs=dict(zip(problem.data.cost_names, results[1:], strict=True))), scores)


def score_ladder(problem: Problem, nuisances: Nuisances, known: Terms | None = None) -> list[tuple[Rung, Sample]]:
    """Steps 3 and 4 at each of the nuisances' bandwidths, a part of the logs at a time."""
    tally = Tally(problem, nuisances)
    samples: list[Sample] = []
    for pool in problem.parts():
        crossed = CrossFit(problem, nuisances, pool)
        terms = row_terms(crossed) if known is None else at_another_reach(crossed, known)
        calibration = calibrate(terms) if problem.method.calibrated else None
        shares = score(terms, problem.estimator, calibration)
        parts = {"total": shares.total, "corrections": shares.total - shares.direct[:, None]}
        if calibration and terms.audited and pool.sequential:
            parts["modelled"] = modelled(terms)[:, None].expand_as(shares.total)
        tally.add(terms, parts, calibration.gaps if calibration else {})
        samples = samples or Sample.each(crossed, terms, shares)
        del crossed, terms  # before the next part's are made
    return list(zip(tally.rungs(), samples, strict=True))
