"""The last step of an estimate: from the scores to a number, its interval and its warnings."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .. import budgets, thresholds
from ..errors import DivergenceError
from ..networks.tensors import spread
from ..problem.problem import Problem
from . import diagnostics
from .evidence import Evidence, standard_error
from .results import Evaluation, Gradient

_USUALLY_UNCOVERED = 0.015  # the logging policy's own 1%, and the noise in measuring it
_SHARED_ERROR = 0.15  # of the predicted change from the logged return, with no overlap at all


def infer_value(problem: Problem, evidence: Evidence) -> Evaluation:
    name, nuisances, scores = problem.name, evidence.scores.nuisances, evidence.scores.total
    value, stderr = float(scores.mean()), float(standard_error(scores))
    if not math.isfinite(value + stderr):
        raise DivergenceError("The estimate is not finite. Check that the nuisances and behavior give finite values.")
    numbers, faults, remarks = diagnostics.diagnose(problem, evidence.scores)
    few = numbers.get("effective_transitions", math.inf) < thresholds.FEWEST_EFFECTIVE_ROWS
    if name == "mdr" and isinstance(problem.options.bandwidth, str) and few:
        remarks.append(f"The value leaves out the correction, {evidence.scores.corrections.mean():.3g}, as mere noise.")
        value = float(evidence.scores.direct.mean())
    numbers["fold_disagreement"] = apart = float(diagnostics.disagreement(evidence.scores))
    numbers["smoothing_bias"] = float(evidence.bias)
    low, high = diagnostics.attainable(problem)
    # Where no log has been, the rewards could be anything attainable.
    unknown = max(0, numbers.get("uncovered_states", 0) - _USUALLY_UNCOVERED) * (high - low) / 2
    systematic = math.hypot(diagnostics.systematic(problem, evidence), unknown)
    logs = problem.rows
    returns = logs.returns_to_go()
    if (lookahead := nuisances.lookahead) is not None:
        # Large models of different folds make the same mistakes about actions that the logs seldom take.
        change = abs(value - float(returns[logs.first].mean()))
        unusual = (
            _SHARED_ERROR * max(0, 1 - numbers["action_overlap"]) * change if lookahead.dynamics.network.gated else 0
        )
        systematic = max(math.hypot(systematic, lookahead.error, unusual), lookahead.least_error)

    if apart > max(0.5 * float(spread(returns[logs.usable, None])), 3 * stderr):
        faults.append(f"Nuisances fitted on different episodes disagree by {apart:.3g}, so the logs do not settle it.")
    if not low - (slack := 0.01 * (high - low) + 1e-4 * abs(high)) <= value <= high + slack:
        faults.append(
            f"The raw estimate, {value:.5g}, is outside what the logged rewards allow ({low:.5g} to {high:.5g})."
        )
    if name == "mdr":  # the paper's estimators are left as they are
        value = min(max(value, low), high) + 0.0  # not minus zero

    usable = logs.usable.nonzero()[:, 0]
    sample = usable[:: math.ceil(len(usable) / budgets.PLOTTED_ROWS)]
    weights = evidence.scores.rows["weights"]
    return Evaluation(
        value=value,
        stderr=stderr,
        systematic=systematic,
        episodes=len(scores),
        reliable=not faults,
        estimator=name,
        bandwidth=evidence.scores.kernel.bandwidth.cpu(),
        warnings=faults + remarks,
        diagnostics=numbers,
        sensitivity=[
            (x.kernel.bandwidth.cpu(), float(x.total.mean()), float(standard_error(x.total))) for x in evidence.tried
        ],
        weights=(weights[sample] / weights[usable].abs().mean().clamp(min=1e-300)).float().cpu(),
        distances=diagnostics.distances(problem, nuisances)[sample].float().cpu(),
    )


def infer_gradient(problem: Problem, evidence: Evidence, flat: Tensor, directions: Tensor, kept: float) -> Gradient:
    """`kept` is the share of the correction that is in `flat`."""
    if not flat.isfinite().all():
        raise DivergenceError("The gradient is not finite. Check that the policy and nuisances have finite slopes.")
    scores = evidence.scores
    numbers, faults, remarks = diagnostics.diagnose(problem, scores)
    dropped = (1 - kept) * scores.corrections.mean(0)
    return Gradient(
        flat=flat,
        directions=directions.T.to(flat),
        stderr=standard_error(scores.total).to(flat),
        systematic=torch.hypot(diagnostics.systematic(problem, evidence), dropped).to(flat),
        episodes=len(scores.total),
        estimator=problem.name,
        bandwidth=scores.kernel.bandwidth.cpu(),
        reliable=not faults,
        warnings=faults + remarks,
        diagnostics=numbers | {"correction": kept},
    )
