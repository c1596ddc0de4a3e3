"""Differences between policies, paired by episode."""

from __future__ import annotations

from collections.abc import Mapping

from torch import Tensor

from .estimates import LOGGING, Estimate
from .evidence import standard_error
from .results import Comparison, Evaluation
from .uncertainty import Uncertainty, infer_estimate


def paired(results: Mapping[str, tuple[Evaluation, Uncertainty]], logging: Uncertainty) -> Comparison:
    """Every error is measured on the difference itself, so what two policies share does not count."""
    everyone: dict[str, tuple[Estimate, Uncertainty]] = {**results, LOGGING: (infer_estimate(logging), logging)}
    differences = {
        (a, b): infer_estimate(its - theirs, first.value - second.value, first.reliable and second.reliable)
        for a, (first, its) in everyone.items()
        for b, (second, theirs) in everyone.items()
    }
    return Comparison({name: result for name, (result, _) in results.items()}, everyone[LOGGING][0], differences)


def with_control(scores: Tensor, control: Tensor, mean: Tensor, error: Tensor) -> Tensor:
    """Scores [E, 1], less the luck that shows in a `control` [E, 1] whose `mean` is known to a standard `error`.

    This is the regression estimator of survey sampling. The result's mean is that estimate, and its spread gives that
    estimate's standard error. It is linear in the scores, so differences stay paired.
    """
    count, centred = len(scores), control - control.mean()
    if count < 3 or (squares := centred.square().sum()) <= 1e-20 * control.square().sum():
        return scores
    slope, luck = (centred * scores).sum() / squares, control.mean() - mean
    residuals = scores - scores.mean() - slope * centred
    for_the_slope = ((count - 1) / (count - 2) * (1 + count * luck**2 / squares)).sqrt()
    return scores.mean() - slope * luck + for_the_slope * residuals + slope * centred * error / standard_error(control)
