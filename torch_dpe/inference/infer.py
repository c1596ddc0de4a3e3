"""The last step of an estimate: from the scores to a number, its interval and its warnings."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..errors import DivergenceError
from ..problem.problem import Problem
from ..settings import budgets, thresholds
from . import diagnostics
from .evidence import Evidence, noise_share, standard_error
from .results import Evaluation, Gradient
from .uncertainty import Uncertainty


def infer_value(problem: Problem, repeats: Sequence[Evidence]) -> Evaluation:
    """The diagnostics are those of the first repeat."""
    errors, scores = Uncertainty.of(repeats), repeats[0].scores
    value, stderr, systematic = float(errors.mean), float(errors.stderr), float(errors.systematic)
    if not math.isfinite(value + stderr):
        raise DivergenceError("The estimate is not finite. Check that the nuisances and behavior give finite values.")
    diagnosis = diagnostics.diagnose(problem, scores)
    faults, remarks, apart = list(diagnosis.faults), list(diagnosis.remarks), float(errors.parts["folds"])
    few = diagnosis.numbers.get("effective_transitions", math.inf) < thresholds.FEWEST_EFFECTIVE_ROWS
    if problem.estimator.calibrated and isinstance(problem.options.bandwidth, str):
        corrections = torch.stack([x.scores.corrections for x in repeats]).mean(0)
        correction = float(corrections.mean())
        value -= correction * (1 if few else noise_share(corrections))
        if few:
            remarks.append(f"The value leaves out the correction, {correction:.3g}, as mere noise.")
            systematic = math.hypot(systematic, correction)
    if apart > max(thresholds.MOST_DISAGREEMENT * diagnostics.return_spread(problem), 3 * stderr):
        faults.append(f"Nuisances fitted on different episodes disagree by {apart:.3g}, so the logs do not settle it.")
    low, high = diagnostics.attainable(problem)
    slack = thresholds.BEYOND_LOGGED_REWARDS * (high - low) + 1e-4 * abs(high)
    if not low - slack <= value <= high + slack:
        faults.append(
            f"The raw estimate, {value:.5g}, is outside what the logged rewards allow ({low:.5g} to {high:.5g})."
        )
    if problem.estimator.calibrated:  # a sound estimate may beat every logged reward, but a guess may not
        margin = 0 if faults else thresholds.BEYOND_LOGGED_REWARDS * (high - low)
        value = min(max(value, low - margin), high + margin) + 0.0  # not minus zero

    usable = problem.pool.scored.nonzero()[:, 0]
    sample, weights = usable[:: math.ceil(len(usable) / budgets.PLOTTED_ROWS)], scores.rows["weights"]
    rungs = [torch.stack([x.total for x in rung]).mean(0) for rung in zip(*(x.tried for x in repeats), strict=True)]
    return Evaluation(
        value=value,
        stderr=stderr,
        systematic=systematic,
        episodes=problem.units,
        reliable=not faults,
        estimator=problem.name,
        bandwidth=scores.kernel.bandwidth.cpu(),
        warnings=faults + remarks,
        diagnostics=diagnosis.numbers | _named(errors),
        sensitivity=[
            (tried.kernel.bandwidth.cpu(), float(total.mean()), float(standard_error(total)))
            for tried, total in zip(repeats[0].tried, rungs, strict=True)
        ],
        weights=(weights[sample] / weights[usable].abs().mean().clamp(min=1e-300)).float().cpu(),
        beyond_logs=diagnosis.beyond_logs if faults == diagnosis.faults else None,
        distances=diagnostics.distances(problem, scores.nuisances)[sample].float().cpu(),
    )


def _named(errors: Uncertainty) -> dict[str, float]:
    names = {"folds": "fold_disagreement", "smoothing": "smoothing_bias"}
    return {names.get(name, f"error_from_{name}"): float(size) for name, size in errors.parts.items()}


def infer_gradient(
    problem: Problem, evidence: Evidence, flat: Tensor, directions: Tensor, kept: float, dropped: Tensor
) -> Gradient:
    """`kept` is the share of the correction that is in `flat`, and `dropped` [D] is the rest of it."""
    if not flat.isfinite().all():
        raise DivergenceError("The gradient is not finite. Check that the policy and nuisances have finite slopes.")
    scores, errors = evidence.scores, Uncertainty.of([evidence])
    diagnosis = diagnostics.diagnose(problem, scores)
    return Gradient(
        flat=flat,
        directions=directions.T.to(flat),
        stderr=errors.stderr.to(flat),
        systematic=torch.hypot(errors.systematic, dropped).to(flat),
        episodes=problem.units,
        estimator=problem.name,
        bandwidth=scores.kernel.bandwidth.cpu(),
        reliable=not diagnosis.faults,
        warnings=diagnosis.faults + diagnosis.remarks,
        diagnostics=diagnosis.numbers | {"correction": kept},
    )
