"""The last step of an estimate: from the scores to a number, its interval and its warnings."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..errors import DivergenceError
from ..settings import thresholds
from .ladder import Rung, gaps_by_halving, with_bias
from .results import Evaluation, Gradient
from .scores import LEAVING, Scores, toward_the_model

_NAMES = {"folds": "fold_disagreement", "smoothing": "smoothing_bias"}
_NO_LONGER_APART = ("error_from_rollouts", "error_from_repeats")  # documented keys; the sampling error holds these


@dataclass(frozen=True)
class Diagnosis:
    """Whether an estimate can be trusted."""

    numbers: dict[str, float]
    of_leaving: list[str]  # the fault of leaving the logs, if there is one
    others: list[str]  # the other faults
    remarks: list[str]
    leaving: Tensor  # [E, 2]: each episode's part of the chance of leaving the logs, and of the starts
    weights: Tensor  # on a sample of the rows, for plots
    distances: Tensor

    @property
    def faults(self) -> list[str]:
        """Each makes the estimate unreliable."""
        return self.of_leaving + self.others


@dataclass(frozen=True)
class Setting:
    """What else inference needs to know."""

    estimator: str
    calibrated: bool
    chose_bandwidth: bool
    attainable: tuple[float, float]  # the least and the most that the logged outcomes can add up to
    spread: float  # of the logged sums
    extent: float  # from the least of them to the greatest


def infer_value(ladder: Sequence[Rung], at: int, diagnosis: Diagnosis, setting: Setting) -> tuple[Evaluation, Scores]:
    scores, faults, remarks = with_bias(ladder, at), list(diagnosis.faults), list(diagnosis.remarks)
    if setting.calibrated:  # a fit rounds off the peaks that a good policy sits on, and a wide kernel leaves that in
        scores = replace(scores, gaps=scores.gaps | gaps_by_halving(ladder, at))
    if (modelled := ladder[at].modelled) is not None:
        scores = toward_the_model(scores, modelled)
    # Nothing is known of what follows a step outside the logs. The value stays the best guess.
    unknown = torch.full_like(scores.mean, diagnosis.numbers["leaving"] * setting.extent)
    scores = replace(scores, gaps=scores.gaps | {LEAVING: unknown})
    value, stderr, systematic = float(scores.mean), float(scores.stderr), float(scores.systematic)
    if not math.isfinite(value + stderr):
        raise DivergenceError("The estimate is not finite. Check that the nuisances and behavior give finite values.")
    few = diagnosis.numbers.get("effective_transitions", math.inf) < thresholds.FEWEST_EFFECTIVE_ROWS
    if noisy := setting.calibrated and stderr > setting.spread:
        faults.append(
            f"The correction's sampling error, {stderr:.3g}, is more than the spread of the logged returns, so the "
            "logs say less than one episode of the policy would. Shorten the horizon, or give a discount."
        )
    if (few or noisy) and setting.calibrated and setting.chose_bandwidth:
        correction = float(ladder[at].corrections.mean() if modelled is None else value - modelled.mean())
        remarks.append(f"The value leaves out the correction, {correction:.3g}, as mere noise.")
        value, systematic = value - correction, math.hypot(systematic, correction)
    if (apart := float(scores.parts["folds"]) * len(scores.folds.unique()) ** 0.5) > max(
        thresholds.MOST_DISAGREEMENT * setting.spread, 3 * stderr
    ):
        faults.append(f"Nuisances fitted on different episodes disagree by {apart:.3g}, so the logs do not settle it.")
    low, high = setting.attainable
    margin = thresholds.BEYOND_LOGGED_REWARDS * (high - low)
    if not low - margin - 1e-4 * abs(high) <= value <= high + margin + 1e-4 * abs(high):
        faults.append(
            f"The raw estimate, {value:.5g}, is outside what the logged rewards allow ({low:.5g} to {high:.5g})."
        )
    if setting.calibrated:  # a sound estimate may beat every logged reward, but a guess may not
        value = min(max(value, low - margin * (not faults)), high + margin * (not faults)) + 0.0  # not minus zero
    errors = {_NAMES.get(name, f"error_from_{name}"): float(size) for name, size in scores.parts.items()}
    result = Evaluation(
        value=value,
        stderr=stderr,
        systematic=systematic,
        episodes=len(scores.total),
        reliable=not faults,
        estimator=setting.estimator,
        bandwidth=ladder[at].bandwidth.cpu(),
        warnings=faults + remarks,
        diagnostics=diagnosis.numbers | dict.fromkeys(_NO_LONGER_APART, 0.0) | errors,
        sensitivity=[(x.bandwidth.cpu(), float(x.scores.mean), float(x.scores.stderr)) for x in ladder],
        weights=diagnosis.weights,
        distances=diagnosis.distances,
    )
    return result, scores


def infer_gradient(
    flat: Tensor,
    directions: Tensor,
    scores: Scores,
    bandwidth: Tensor,
    diagnosis: Diagnosis,
    estimator: str,
    kept: float,
) -> Gradient:
    """`scores` are along the `directions` [P, D], and `kept` is the share of the correction that is in `flat`."""
    if not flat.isfinite().all():
        raise DivergenceError("The gradient is not finite. Check that the policy and nuisances have finite slopes.")
    return Gradient(
        flat=flat,
        directions=directions.T.to(flat),
        stderr=scores.stderr.to(flat),
        systematic=scores.systematic.to(flat),
        episodes=len(scores.total),
        estimator=estimator,
        bandwidth=bandwidth.cpu(),
        reliable=not diagnosis.faults,
        warnings=diagnosis.faults + diagnosis.remarks,
        diagnostics=diagnosis.numbers | {"correction": kept},
    )
