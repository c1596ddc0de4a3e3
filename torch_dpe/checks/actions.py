"""What is said of the actions, against what the rows show: their bounds and their densities."""

import math

import torch
from torch import Tensor

from ..data.dataset import Dataset
from ..io.findings import Finding
from .regression import Errors, Regression, curves
from .sampling import FEWEST, enough, sample


def action_findings(data: Dataset) -> list[Finding]:
    return [finding for check in (_narrow_bounds, _still_scaled, _wrong_densities) if (finding := check(data))]


def _narrow_bounds(data: Dataset) -> Finding | None:
    """An action beyond the bounds is taken to act as if it were clipped to them. Its outcomes show whether it did."""
    if data.action_bounds is None:
        return None
    rows, _ = sample(data, after=int(data.successors is None and len(data) > 2 * data.num_episodes))
    states, logged = data.observations[rows], data.actions[rows]
    clipped = logged.clamp(*data.action_bounds)
    beyond = ((logged - clipped).abs() > 1e-5 * clipped.abs()).any(1)
    if not enough(data, rows) or int(beyond.sum()) < 10:
        return None
    targets = torch.cat([data.rewards[rows, None], data.successors_of(rows)], 1)

    def errors(actions: Tensor) -> Errors:
        inputs = torch.cat([states, actions], 1)
        fit = Regression(targets, {"inputs": inputs}, {"bent": curves(inputs, 32)})
        return fit.errors("inputs").best(fit.errors("inputs", "bent"))

    as_logged, as_clipped = errors(logged), errors(clipped)
    if as_clipped.gain(as_logged).max() <= max(0.02, float(as_logged.gain(as_clipped).max())):
        return None
    text = (
        f"{float(beyond.double().mean()):.0%} of the actions lie outside action_bounds, and their outcomes show "
        "that they were not clipped to them. Give the bounds that held when the logs were made, or none, and let "
        "the new policy keep to its own limits."
    )
    return Finding(text, "bounds")


def _still_scaled(data: Dataset) -> Finding | None:
    """Agents act in [-1, 1], and leave it to the environment to stretch that to its bounds."""
    if data.action_bounds is None or len(data) < FEWEST:
        return None
    (low, high), (least, most) = data.action_bounds, data.actions.aminmax(dim=0)
    filled = (least >= -1) & (most <= 1) & (most - least > 1.9)
    if not (filled.all() and ((high - low).isfinite() & (high - low > 3)).any()):
        return None
    text = (
        "The actions fill [-1, 1] but action_bounds are wider, so they may still be scaled as an agent's are. If so, "
        "give normalized_actions=True. If they are in the environment's units, give normalized_actions=False."
    )
    return None if "normalized_actions" in data.metadata else Finding(text, "scaled", beyond="warn")


def _wrong_densities(data: Dataset) -> Finding | None:
    """True log densities are near those of a fitted normal, or higher: on average, no fit can beat them."""
    if data.log_probs is None:
        return None
    rows, _ = sample(data)
    logged, actions, width = data.log_probs[rows].double(), data.actions[rows].double(), data.actions.shape[1]
    # Log densities have a long tail below, where densities crowd against zero.
    least, most = float(logged.min()), float(logged.max())
    plain = len(rows) >= 20 and least >= 0 and (least < 0.2 * logged.median() or least < most <= 1)
    readings = {"the densities themselves": logged.clamp(min=1e-300).log(), "negative log densities": -logged}
    cause = "seem to be the densities themselves" if plain else None
    if enough(data, rows) and (actions.std(0) > 0).all():
        states = data.observations[rows]
        fit = Regression(actions, {"states": states}, {"bent": curves(states, 32)})
        residuals = min(fit.residuals("states"), fit.residuals("states", "bent"), key=lambda x: float(x.norm()))
        noise = residuals.square().mean(0).sqrt().clamp(min=1e-6)
        fitted = -((residuals / noise).square() / 2 + (noise * actions.std(0) * math.sqrt(2 * math.pi)).log()).sum(1)
        misfit = float((logged - fitted).abs().mean())
        piled = ((actions == actions.amin(0)) | (actions == actions.amax(0))).any(1).double().mean() > 0.02
        if misfit < 0.2:
            cause = None
        elif (
            not piled and (fitted - logged).mean() > 0.3 * width
        ):  # clipping narrows the actions, and not their density
            cause = "are too low for actions with this spread, as when they are for other units or other rows"
        for name, reading in readings.items():
            if (reading - fitted).abs().mean() < min(0.5 * misfit, 0.5 * width):
                cause = f"seem to be {name}"
    text = (
        f"The log_probs {cause}. Give the natural logarithm of each logged action's density, in the action's own "
        "units, or leave them out to have them fitted."
    )
    return Finding(text, "densities") if cause else None
