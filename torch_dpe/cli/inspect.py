"""`torch-dpe inspect`: what was read, what was inferred, and what looks wrong."""

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..errors import InputError
from .data_options import add_data_options, data_options

SHOWN = 40  # columns listed before the rest are left to --json


def add(subparsers: Any) -> None:
    parser = subparsers.add_parser("inspect", help="say what a data file holds and what looks wrong in it")
    parser.add_argument("data", help="a data file, a folder or quoted pattern of them, or a local Minari id")
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    parser.add_argument("--save", metavar="FILE.npz", type=Path, help="also save the data as they were read")
    add_data_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from ..checks.summary import summarize
    from ..loading.load import load

    if arguments.save and arguments.save.expanduser().exists():
        raise InputError(f"{arguments.save} exists already. Give --save a new name, or delete that file.")
    data = load(arguments.data, **data_options(arguments))
    summary = summarize(data)
    if arguments.save:
        data.save(arguments.save)
    text = json.dumps(summary, indent=2) if arguments.json else "\n".join(_lines(summary))
    encoding = sys.stdout.encoding or "utf-8"  # a console may be unable to show the names in the data
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def _lines(summary: dict[str, Any]) -> Iterator[str]:
    returns = summary["returns"]
    error = "" if returns["stderr"] is None else f", standard error {returns['stderr']:.3g}"
    log_probs = summary["log_probs"]
    facts = {
        "Source": summary["source"],
        "Transitions": f"{summary['transitions']:,} (dropped {summary['dropped_rows']:,})",
        "Episodes": f"{summary['episodes']:,} (real endings {summary['endings']:,}, time limits or drop-outs "
        f"{summary['time_limits']:,}, final observations logged {summary['final_observations']:,})",
        "Lengths": _spread(summary["lengths"]),
        "Rewards": _spread(summary["rewards"]),
        "Returns": _spread(returns) + error,
        "Propensities": f"logged; log density {_spread(log_probs)}" if log_probs else "not logged, so they are fitted",
    }
    if summary["groups"]:
        facts["Groups"] = f"{summary['groups']:,}"
    if summary["weights"]:
        facts["Weights"] = _spread(summary["weights"])
    if summary["unfinished_starts"]:
        facts["Unfinished"] = f"{summary['unfinished_starts']:,} more episodes, lost before their first outcome"
    if summary["continuing"]:
        facts["Continuing"] = "each episode is one unbroken log"
    if summary["history"]:
        facts["History"] = f"{summary['history']} earlier in each observation"
    yield from (f"{name:<14}{fact}" for name, fact in facts.items())
    for kind in filter(summary.get, ("observations", "actions", "costs")):
        columns = summary[kind]
        names = [name if (name := column["name"]).isprintable() else repr(name) for column in columns[:SHOWN]]
        yield f"\n{kind.capitalize()} ({len(columns)})"
        for name, column in zip(names, columns, strict=False):
            yield f"  {name:<{max(map(len, names))}}  {_spread(column)}{_bounds(column) if kind == 'actions' else ''}"
        if len(columns) > SHOWN:
            yield f"  and {len(columns) - SHOWN} more, which --json lists"
    for kind in ("notes", "warnings"):
        if summary[kind]:
            yield f"\n{kind.capitalize()}"
            yield from (f"  - {sentence}" for sentence in summary[kind])


def _spread(values: dict[str, Any]) -> str:
    return f"{values['min']:.5g} to {values['max']:.5g}, mean {values['mean']:.5g}"


def _bounds(column: dict[str, Any]) -> str:
    if column["bounds"] is None:
        return "; no bounds"
    low, high = (f"{side:g}" if side is not None else "open" for side in column["bounds"])
    return f"; bounds [{low}, {high}], {column['share_clipped']:.1%} on or past them"
