"""`evaluate`: a policy's value, with an interval."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..data.dataset import Dataset
from ..errors import DivergenceError
from ..nuisances.stack import spread
from ..policies.wrapping import Policy
from . import diagnostics
from .bandwidth import FEWEST_EFFECTIVE_ROWS, Choice, choose, given, standard_error
from .options import Options
from .results import Evaluation
from .study import Study

_USUALLY_UNCOVERED = 0.015  # the logging policy's own 1%, and the noise in measuring it
_SHARED_ERROR = 0.15  # of the predicted change from the logged return, with no overlap at all
_SAMPLE = 5000  # rows kept for plots


@torch.inference_mode(False)
def evaluate(policy: Any, data: Dataset, **options: Any) -> Evaluation:
    """Estimate the value of a deterministic policy from logged episodes.

    The options are gamma, horizon, estimator, smoothing, bandwidth, kernel, folds, behavior, nuisances, max_rows,
    seed, device and distributed.
    """
    study = Study(data, Options.of(options), policy)
    return appraise(study, study.policy(policy))[0]


def appraise(study: Study, policy: Policy) -> tuple[Evaluation, Tensor]:
    """The evaluation, and the episodes' scores [E] behind it."""
    name, estimator = study.options.resolve(gradient=False)
    choice = choose(study, policy, estimator, None)
    return summarise(name, choice), choice.sweep.scores[:, 0]


def summarise(name: str, choice: Choice) -> Evaluation:
    study, scores = choice.fit.study, choice.sweep.scores
    value, stderr = float(scores.mean()), float(standard_error(scores))
    if not math.isfinite(value + stderr):
        raise DivergenceError("The estimate is not finite. Check that the nuisances and behavior give finite values.")
    numbers, faults, remarks = diagnostics.diagnose(choice)
    few = numbers.get("effective_transitions", math.inf) < FEWEST_EFFECTIVE_ROWS
    if name == "mdr" and given(study) is None and few:
        remarks.append(f"The value leaves out the correction, {choice.sweep.corrections.mean():.3g}, as mere noise.")
        value = float(choice.sweep.direct.mean())
    numbers["fold_disagreement"] = apart = float(diagnostics.disagreement(choice.sweep))
    numbers["smoothing_bias"] = float(choice.bias)
    low, high = diagnostics.attainable(study)
    # Where no log has been, the rewards could be anything attainable.
    unknown = max(0, numbers.get("uncovered_states", 0) - _USUALLY_UNCOVERED) * (high - low) / 2
    systematic = math.hypot(diagnostics.systematic(choice), unknown)
    logs = study.pool.rows
    returns = logs.returns_to_go()
    if (lookahead := choice.lookahead) is not None:
        # Large models of different folds make the same mistakes about actions that the logs seldom take.
        change = abs(value - float(returns[logs.first].mean()))
        unusual = _SHARED_ERROR * max(0, 1 - numbers["action_overlap"]) * change if study.networks.sharp else 0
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
    sample = usable[:: math.ceil(len(usable) / _SAMPLE)]
    weights = choice.sweep.rows["weights"]
    return Evaluation(
        value=value,
        stderr=stderr,
        systematic=systematic,
        episodes=len(scores),
        reliable=not faults,
        estimator=name,
        bandwidth=choice.sweep.kernel.bandwidth.cpu(),
        warnings=faults + remarks,
        diagnostics=numbers,
        sensitivity=[
            (x.kernel.bandwidth.cpu(), float(x.scores.mean()), float(standard_error(x.scores))) for x in choice.tried
        ],
        weights=(weights[sample] / weights[usable].abs().mean().clamp(min=1e-300)).float().cpu(),
        distances=diagnostics.distances(choice.fit)[sample].float().cpu(),
    )
