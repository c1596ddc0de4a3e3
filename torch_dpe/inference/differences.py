"""Differences between policies, paired by episode."""

from __future__ import annotations

from collections.abc import Mapping

from .infer import infer_estimate
from .results import LOGGING, Comparison, Estimate, Evaluation
from .uncertainty import Uncertainty


def paired(results: Mapping[str, tuple[Evaluation, Uncertainty]], logging: Uncertainty) -> Comparison:
    """Every error is measured on the difference itself, so what two policies share does not count."""
    everyone: dict[str, tuple[Estimate, Uncertainty]] = {**results, LOGGING: (infer_estimate(logging), logging)}
    differences = {
        (a, b): infer_estimate(its - theirs, first.value - second.value, first.reliable and second.reliable)
        for a, (first, its) in everyone.items()
        for b, (second, theirs) in everyone.items()
    }
    return Comparison({name: result for name, (result, _) in results.items()}, everyone[LOGGING][0], differences)
