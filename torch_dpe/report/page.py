"""Results as one self-contained HTML page. They come as plain values, in the form that `to_dict` gives."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import InputError, require
from ..io.atomic import write_file
from ..io.outputs import check_replaceable, holds
from .template import TEMPLATE

is_report = holds(b"\nMade by torch_dpe ")  # the start of its footer
Plain = Mapping[str, Any]
_Line = tuple[list[str], Plain, str]  # a policy's name or a pair's, an estimate and a verdict

# A diagnostic's title, format and meaning.
_DIAGNOSTICS = {
    "action_overlap": ("Action overlap", ".2f", "About 1 if the logs act as this policy does, and 0 if they never do."),
    "leaving": ("Leaving the logs", ".1%", "The chance that an episode ever goes where the logs hold nothing similar."),
    "unsupported_actions": ("Unsupported actions", ".1%", "The part of that chance which is due to an action."),
    "exploration": ("Exploration", ".0%", "The logged actions' spread in one state, as a share of their whole spread."),
    "effective_transitions": ("Effective transitions", ",.0f", "How many equally weighted ones the weights amount to."),
    "state_overlap": ("State overlap", ".0%", "The share of the logged states over which the policy's visits spread."),
    "uncovered_states": ("Uncovered states", ".1%", "The part of the chance of leaving which is due to a state."),
    "error_from_leaving": ("Unknown part", ".2g", "That chance times the range of returns. It widens the interval."),
    "drift": ("Drift", ".0%", "How far fitted values still moved at the end, against the returns' spread."),
    "fold_disagreement": ("Disagreement", ".2g", "Between fits on different episodes. It widens the interval."),
    "smoothing_bias": ("Smoothing bias", ".2g", "The bandwidth's apparent error. It widens the interval."),
    "error_from_ridge": ("Ridge error", ".2g", "What the calibration's ridge holds back. It widens the interval."),
    "error_from_model": ("Model error", ".2g", "Between the roll-outs and the weights. It widens the interval."),
    "error_from_neighbours": ("Local error", ".2g", "What the fit missed of similar states. It widens the interval."),
    "error_from_successors": ("Lucky steps", ".2g", "What the weights may owe to luck. It widens the interval."),
    "error_from_unseen_smoothing": ("Unseen bias", ".2g", "What a narrower kernel could miss. It widens the interval."),
}


def require_extra() -> Any:
    """Jinja, once all that a page needs is known to be installed."""
    jinja2 = require("jinja2", "report")
    require("matplotlib", "report")
    return jinja2


def write(path: str | os.PathLike[str], page: str) -> Path:
    path = Path(path).expanduser()
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report's name is {path}. Give one that ends in .html.")
    check_replaceable(path, is_report)
    write_file(path, page)
    return path


def render(
    about: Plain,
    *,
    results: Mapping[str, Plain] | None = None,
    ranking: Plain | None = None,
    subgroups: Sequence[Plain] = (),
    curve: Plain | None = None,
    confounding: Plain | None = None,
    source: str = "",
    options: Plain | None = None,
) -> str:
    """The page. `results` come best first, `source` names the data, and `options` are those of the call."""
    jinja2 = require_extra()
    if curve and _question(curve["about"]) != _question(about):
        raise InputError("The curve is of other data or another horizon. Give it a page of its own: curve.to_html.")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["rounded"] = _rounded
    return environment.from_string(TEMPLATE).render(
        {**about, **_estimates(results or {}, ranking)},
        subgroups=[_subgroups(split) for split in subgroups],
        curve=curve and _curve(curve),
        confounding=confounding,
        source=source,
        options=about["options"] if options is None else options,
        version=__version__,
    )


def _question(about: Plain) -> tuple[str, str]:
    return about["data"]["fingerprint"], about["estimand"]


def _estimates(results: Mapping[str, Plain], ranking: Plain | None) -> dict[str, Any]:
    values = [_line([name], x) for name, x in results.items()]
    differences: list[_Line] = []
    rivals: list[str] = []
    if ranking:
        values.append((["The logging policy"], ranking["logging"], "reliable"))
        leads = [x for x in ranking["differences"] if x["first"] == ranking["ranking"][0] and x["second"] in results]
        differences = _gains(ranking) + [_reversed(lead) for lead in leads]
        rivals = [lead["second"] for lead in leads if lead["verdict"] != "better"]
    return {
        "compared": ranking is not None,
        "policies": [_section(name, result) for name, result in results.items()],
        "values": _rows(values),
        "differences": _rows(differences, zero=True),
        "rivals": rivals,
        "costs": {name: _cost(name, results, ranking) for name in next(iter(results.values()), {}).get("costs", ())},
    }


def _cost(name: str, results: Mapping[str, Plain], ranking: Plain | None) -> dict[str, Any]:
    values = [_line([policy], x["costs"][name]) for policy, x in results.items()]
    if not ranking:
        return {"levels": _rows(values), "changes": []}
    own = ranking["costs"][name]
    return {
        "levels": _rows([*values, _line(["The logging policy"], own["logging"])]),
        "changes": _rows(_gains(own), zero=True),
    }


def _line(names: list[str], estimate: Plain) -> _Line:
    return names, estimate, "reliable" if estimate["reliable"] else "unreliable"


def _gains(ranking: Plain, prefix: str = "") -> list[_Line]:
    gains = [x for x in ranking["differences"] if x["second"] not in ranking["results"]]
    return [([f"{prefix}{x['first']}", "the logging policy"], x, x["verdict"]) for x in gains]


def _reversed(pair: Plain) -> _Line:
    estimate = {"value": -pair["value"], "interval": [-end for end in reversed(pair["interval"])]}
    verdict: str = pair["verdict"]
    return [pair["second"], pair["first"]], estimate, {"better": "worse", "worse": "better"}.get(verdict, verdict)


def _subgroups(split: Plain) -> dict[str, Any]:
    if compared := "ranking" in split["subgroups"][0]:
        lines = [line for x in split["subgroups"] for line in _gains(x, f"{x['subgroup']}: ")]
    else:
        lines = [_line([str(x["subgroup"])], x) for x in split["subgroups"]]
    return {**split, "compared": compared, "rows": _rows(lines, zero=compared)}


def _curve(curve: Plain) -> dict[str, Any]:
    from . import curve_plot, plots  # need matplotlib

    return {
        **curve,
        "actions": ", ".join(curve["grid"]),
        "picture": plots.picture(curve_plot.draw, curve, curve_plot.SIZE),
        "abscissa": curve_plot.abscissa(curve)[0],
        "points": list(zip(zip(*curve["grid"].values(), strict=True), curve["points"], strict=True)),
        "error": min(x["interval"][1] - x["interval"][0] for x in curve["points"]),
    }


def _section(name: str, result: Plain) -> dict[str, Any]:
    from . import plots  # needs matplotlib

    diagnostics = []
    for key, number in result["diagnostics"].items():
        title, form, meaning = _DIAGNOSTICS.get(key, (key.replace("_", " ").capitalize(), ".3g", ""))
        diagnostics.append((title, format(number, form), meaning))
    weighted = "effective_transitions" in result["diagnostics"]  # the direct method has no weights
    return {
        "name": name,
        "result": result,
        "diagnostics": diagnostics,
        "sensitivity": plots.picture(plots.sensitivity, result) if len(result["sensitivity"]) > 1 else None,
        "overlap": plots.picture(plots.overlap, result),
        "weights": plots.picture(plots.weights, result) if weighted else None,
    }


def _rows(lines: list[_Line], *, zero: bool = False) -> list[dict[str, Any]]:
    """Each estimate as text, and as positions in percent on a scale that all of them share."""
    ends = [end for _, estimate, _ in lines for end in estimate["interval"] if math.isfinite(end)] + [0.0] * zero
    least, span = min(ends, default=0), max(ends, default=0) - min(ends, default=0)

    def place(x: float) -> float:
        return round(4 + 92 * (x - least) / span, 2) if span > 0 and math.isfinite(x) else 50

    rows = []
    for names, estimate, verdict in lines:
        numbers = (estimate["value"], *estimate["interval"])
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
