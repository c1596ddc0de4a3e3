"""An evaluation, a comparison or a curve as one self-contained HTML page."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import InputError, require
from ..inference.confounding import Confounding, obstacle
from ..inference.curves import Curve
from ..inference.results import LOGGING, Comparison, Estimate, Evaluation, Ranking, record_of
from ..inference.subgroups import Subgroups
from .template import TEMPLATE

jinja2 = require("jinja2", "report")
require("matplotlib", "report")

from . import curve_plot, plots  # noqa: E402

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


def write(path: str | os.PathLike[str], result: Evaluation | Comparison | Curve, **more: Any) -> Path:
    path = Path(path).expanduser()
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report's name is {path}. Give one that ends in .html.")
    path.write_text(render(result, **more), encoding="utf-8", errors="backslashreplace")
    return path


def render(
    result: Evaluation | Comparison | Curve,
    *,
    curve: Curve | None = None,
    by: Any = None,
    confounding: Confounding | None = None,
    policy: str = "the policy",
    source: str = "",
    options: Mapping[str, Any] | None = None,
) -> str:
    """The page. `policy` names a lone Evaluation, `source` names the data, and `options` are those of the call."""
    if isinstance(result, Curve):
        curve, about, parts = result, result._about, {"policies": [], "compared": False}
    else:
        logs = record_of(result[result.best] if isinstance(result, Comparison) else result).logs
        about, parts = logs.about, _estimates(result, policy)
        splits = [x if isinstance(x, Subgroups) else result.by(x) for x in (by if isinstance(by, list) else [by]) if x]
        parts["subgroups"] = [_subgroups(x) for x in splits]
        if confounding is None and not obstacle(logs):
            confounding = result.confounding()
    if not isinstance(curve, Curve | None):
        raise InputError(f"curve is a {type(curve).__name__}. Give what torch_dpe.curve returned.")
    if curve and (curve._about.data["fingerprint"], curve._about.estimand) != (
        about.data["fingerprint"],
        about.estimand,
    ):
        raise InputError("The curve is of other data or another horizon. Give it a page of its own: curve.to_html.")

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["rounded"] = _rounded
    return environment.from_string(TEMPLATE).render(
        {"subgroups": []} | parts,
        curve=curve and _curve(curve),
        confounding=confounding,
        estimand=about.estimand,
        data=about.data,
        episodes=about.episodes,
        source=source,
        options=about.options if options is None else options,
        version=__version__,
    )


def _estimates(result: Evaluation | Comparison, policy: str) -> dict[str, Any]:
    comparison = result if isinstance(result, Comparison) else None
    results = {name: result[name] for name in result.ranking} if isinstance(result, Comparison) else {policy: result}
    values = [_line([name], x) for name, x in results.items()]
    differences: list[_Line] = []
    rivals: list[str] = []
    if comparison:
        values.append((["The logging policy"], comparison.logging, "reliable"))
        best, *others = comparison.ranking
        differences = [_pair(comparison, name, LOGGING) for name in results]
        differences += [_pair(comparison, name, best) for name in others]
        rivals = [name for name in others if comparison.verdict(best, name) != "better"]
    return {
        "compared": comparison is not None,
        "policies": [_section(name, evaluation) for name, evaluation in results.items()],
        "values": _rows(values),
        "differences": _rows(differences, zero=True),
        "rivals": rivals,
    }


def _line(names: list[str], estimate: Estimate) -> _Line:
    return names, estimate, "reliable" if estimate.reliable else "unreliable"


def _pair(ranking: Ranking, first: str, second: str, prefix: str = "") -> _Line:
    names = [f"{prefix}{first}", "the logging policy" if second == LOGGING else second]
    return names, ranking.difference(first, second), ranking.verdict(first, second)


def _subgroups(split: Subgroups[Any]) -> dict[str, Any]:
    if compared := isinstance(next(iter(split.values())), Ranking):
        lines = [_pair(x, name, LOGGING, f"{label}: ") for label, x in split.items() for name in x.results]
    else:
        lines = [_line([str(label)], x) for label, x in split.items()]
    rows = _rows(lines, zero=compared)
    return {"column": split.column, "compared": compared, "rows": rows, "warnings": split.warnings}


def _curve(curve: Curve) -> dict[str, Any]:
    return {
        "actions": ", ".join(curve.grid),
        "shifted": curve.shifted,
        "picture": plots.picture(curve_plot.draw, curve, curve_plot.SIZE),
        "abscissa": curve_plot.abscissa(curve)[0],
        "axes": list(curve.axes),
        "points": list(zip(zip(*curve.grid.values(), strict=True), curve.rows(), strict=True)),
        "error": min(high - low for low, high in curve.interval()),
        "warnings": curve.warnings,
    }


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
    ends = [end for _, estimate, _ in lines for end in estimate.interval() if math.isfinite(end)] + [0.0] * zero
    least, span = min(ends, default=0), max(ends, default=0) - min(ends, default=0)

    def place(x: float) -> float:
        return round(4 + 92 * (x - least) / span, 2) if span > 0 and math.isfinite(x) else 50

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
