"""Differences between policies, paired by episode."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from torch import Tensor

from .estimates import LOGGING, Estimate, Ranking
from .scores import Scores, standard_error

Result = TypeVar("Result", bound=Estimate | Ranking)


def infer_estimate(scores: Scores, value: float | None = None, reliable: bool = True) -> Estimate:
    """A `value` that is not the scores' mean is uncertain by the gap, too."""
    mean = float(scores.mean)
    value = mean if value is None else value
    return Estimate(
        value=value,
        stderr=float(scores.stderr),
        systematic=math.hypot(scores.systematic, value - mean),
        episodes=len(scores.total),
        reliable=reliable,
    )


def paired(kind: Any, results: Mapping[str, tuple[Estimate, Sequence[Scores]]], logging: Sequence[Scores]) -> Any:
    """A Ranking of this `kind`, from each policy's result and its scores for each outcome.

    Every error is measured on the difference itself, so what two policies share does not count.
    """

    def ranking(outcome: int, own: dict[str, Estimate]) -> Ranking:
        everyone = {name: (own[name], scores[outcome]) for name, (_, scores) in results.items()}
        everyone[LOGGING] = infer_estimate(logging[outcome]), logging[outcome]
        differences = {
            (a, b): infer_estimate(its - theirs, first.value - second.value, first.reliable and second.reliable)
            for a, (first, its) in everyone.items()
            for b, (second, theirs) in everyone.items()
        }
        return kind(own, everyone[LOGGING][0], differences, _sign=-1 if outcome else 1)

    rewards = {name: result for name, (result, _) in results.items()}
    names = enumerate(next(iter(rewards.values())).costs, 1)
    costs = {cost: ranking(at, {name: x.costs[cost] for name, x in rewards.items()}) for at, cost in names}
    return with_costs(ranking(0, rewards), costs)


def with_costs(result: Result, costs: Mapping[str, Result]) -> Result:
    """A result, and each estimate in it, with the matching ones of the `costs`."""
    if not costs:
        return result
    parts: dict[str, Any] = {"costs": costs}
    if isinstance(result, Ranking):
        rankings: Mapping[str, Any] = costs
        parts["logging"] = with_costs(result.logging, {name: x.logging for name, x in rankings.items()})
        parts["results"] = {
            key: with_costs(own, {name: x[key] for name, x in rankings.items()}) for key, own in result.results.items()
        }
    return replace(result, **parts)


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
