"""An evaluation or a comparison as one self-contained HTML page."""

import math
from collections.abc import Mapping
from typing import Any

from .. import __version__
from ..data.dataset import Dataset
from ..data.summary import summarize
from ..data.transitions import Estimand
from ..errors import require
from ..inference.results import LOGGING, Comparison, Estimate, Evaluation
from .template import TEMPLATE

jinja2 = require("jinja2", "report")
require("matplotlib", "report")

from . import plots  # noqa: E402

_Line = tuple[list[str], Estimate, str]  # a policy's name or a pair's, an estimate and a verdict

# A diagnostic's title, format and meaning.
_DIAGNOSTICS = {
    "action_overlap": ("Action overlap", ".2f", "About 1 if the logs act as this policy does, and 0 if they never do."),
    "unsupported_actions": ("Unsupported actions", ".0%", "The policy's share of time with no logged action near."),
    "exploration": ("Exploration", ".0%", "The logged actions' spread in one state, as a share of their whole spread."),
    "effective_transitions": ("Effective transitions", ",.0f", "How many equally weighted ones the weights amount to."),
    "state_overlap": ("State overlap", ".0%", "The share of the logged states over which the policy's visits spread."),
    "uncovered_states": ("Uncovered states", ".0%", "The policy's share of time in states unlike any in the logs."),
    "drift": ("Drift", ".0%", "How far fitted values still moved at the end, against the returns' spread."),
    "fold_disagreement": ("Disagreement", ".2g", "Between fits on different episodes. It widens the interval."),
    "smoothing_bias": ("Smoothing bias", ".2g", "The bandwidth's apparent error. It widens the interval."),
    "error_from_ridge": ("Ridge error", ".2g", "What the calibration's ridge holds back. It widens the interval."),
    "error_from_model": ("Model error", ".2g", "Between the roll-outs and the weights. It widens the interval."),
    "error_from_rollouts": ("Roll-out error", ".2g", "The noise of the model's roll-outs. It widens the interval."),
    "error_from_repeats": ("Repeat error", ".2g", "Between deals of the folds. It widens the interval."),
}


def render(
    result: Evaluation | Comparison,
    data: Dataset,
    *,
    policy: str = "policy",
    source: str = "the logs",
    options: Mapping[str, Any] | None = None,
) -> str:
    """The page. `policy` names a lone Evaluation, `source` names the data, and `options` are those of the call."""
    options = options or {}
    comparison = result if isinstance(result, Comparison) else None
    results = {name: result[name] for name in result.ranking} if isinstance(result, Comparison) else {policy: result}
    values: list[_Line] = [([name], x, "reliable" if x.reliable else "unreliable") for name, x in results.items()]
    differences: list[_Line] = []
    rivals: list[str] = []
    if comparison:
        values.append((["The logging policy"], comparison.logging, "reliable"))
        best, *others = comparison.ranking
        for first, second in [(name, LOGGING) for name in results] + [(name, best) for name in others]:
            names = [first, "the logging policy" if second == LOGGING else second]
            differences.append((names, comparison.difference(first, second), comparison.verdict(first, second)))
        rivals = [name for name in others if comparison.verdict(best, name) != "better"]

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(TEMPLATE).render(
        compared=comparison is not None,
        policies=[_section(name, evaluation) for name, evaluation in results.items()],
        values=_rows(values),
        differences=_rows(differences, zero=True),
        rivals=rivals,
        estimand=Estimand.of(data, options.get("gamma"), options.get("horizon")).in_words(),
        data=summarize(data),
        source=source,
        options=options,
        version=__version__,
    )


def _section(name: str, result: Evaluation) -> dict[str, Any]:
    diagnostics = []
    for key, number in result.diagnostics.items():
        title, form, meaning = _DIAGNOSTICS.get(key, (key.replace("_", " ").capitalize(), ".3g", ""))
        diagnostics.append((title, format(number, form), meaning))
    weighted = "effective_transitions" in result.diagnostics  # the direct method has no weights
    return {
        "name": name,
        "result": result,
        "diagnostics": diagnostics,
        "sensitivity": plots.picture(plots.sensitivity, result) if len(result.sensitivity) > 1 else None,
        "overlap": plots.picture(plots.overlap, result),
        "weights": plots.picture(plots.weights, result) if weighted else None,
    }


def _rows(lines: list[_Line], *, zero: bool = False) -> list[dict[str, Any]]:
    """Each estimate as text, and as positions in percent on a scale that all of them share."""
    ends = [end for _, estimate, _ in lines for end in estimate.interval()] + [0.0] * zero
    least, span = min(ends), max(ends) - min(ends)

    def place(x: float) -> float:
        return round(4 + 92 * (x - least) / span, 2) if span > 0 else 50

    rows = []
    for names, estimate, verdict in lines:
        numbers = (estimate.value, *estimate.interval())
        rows.append(
            {
                "names": names,
                "verdict": verdict,
                "text": [_rounded(x, numbers[2] - numbers[0]) for x in numbers],
                "places": [place(x) for x in numbers],
                "zero": place(0) if zero else None,
            }
        )
    return rows


def _rounded(number: float, error: float) -> str:
    """To two significant digits of the error."""
    decimals = 1 - math.floor(math.log10(error)) if 1e-9 < error < 1e9 else None
    text = f"{number:.5g}" if decimals is None else f"{number:z,.{max(decimals, 0)}f}"
    return text.replace("-", "\N{MINUS SIGN}")
