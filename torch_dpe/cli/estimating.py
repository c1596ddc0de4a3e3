"""What `evaluate`, `compare` and `curve` share: their flags, and the way from the flags to a printed result."""

import argparse
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..settings.keywords import MEANINGS
from .data_options import add_data_options, data_options
from .output import as_json, check_writable, say_wrote, show
from .policies import add_safe, blamed_on, check_safe, find_object, find_policy

DATA_HELP = "a data file, a Minari folder or a local Minari id"


def _bandwidth(text: str) -> Any:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        return text  # a rule's name


# Each key is a keyword of `evaluate`, which checks the values.
_OPTIONS: dict[str, Callable[[str], Any]] = {
    "gamma": float,
    "horizon": int,
    "estimator": str,
    "smoothing": float,
    "bandwidth": _bandwidth,
    "kernel": str,
    "folds": int,
    "behavior": str,
    "nuisances": str,
    "max_rows": int,
    "effort": float,
    "seed": int,
    "device": str,
}


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("--report", metavar="FILE.html", type=Path, help="also write a self-contained page")
    add_safe(parser, default=False)
    group = parser.add_argument_group("estimating", "Give an object as module:name, and several numbers as 0.2,5.")
    for name, kind in _OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar="VALUE", help=MEANINGS[name])
    add_data_options(parser)


def add_follow_ups(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("going further")
    group.add_argument("--by", metavar="COLUMN", help="also give the result within subgroups of this column")
    group.add_argument("--bins", metavar="EDGE", nargs="+", type=float, help="cut that column here, not into quarters")
    group.add_argument(
        "--confounding",
        metavar="SHARE",
        nargs="*",
        type=float,
        help="for one-step data, also say what a hidden confounder could do; optionally give its cf_y and cf_d",
    )


def estimate(
    arguments: argparse.Namespace,
    source: str,
    named: dict[str, str],
    verb: Callable[..., Any],
    write: Callable[[Any], None] = lambda result: None,
) -> None:
    """Run `verb(policies, data, **options)`. Everything that can be checked is checked before it starts."""
    import torch

    from ..data.codebook import names_of
    from ..inference.curves import Curve
    from ..inference.results import render
    from ..loading.load import load
    from ..policies.adapting import for_columns
    from ..policies.shifts import Shift
    from ..policies.wrapping import Policy
    from ..problem.method import Method
    from ..problem.options import Options
    from ..report import page
    from ..runtime.workers import launched

    with launched() as workers:
        if arguments.report and workers.rank == 0:
            check_writable(arguments.report, "--report", page.is_report, [source, arguments.like], ".html", ".htm")
            page.require_extra()
        with redirect_stdout(sys.stderr):  # what the user's code prints must not spoil the JSON
            given = {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}
            objects = {
                name: find_object(given[name]) for name in ("behavior", "nuisances") if ":" in given.get(name, "")
            }
            options = given | objects | {"distributed": workers.size > 1}
            Method.of(Options.of(options).estimator, options.get("smoothing"), gradient=False)
            check_safe(arguments, named.values())
            policies = {name: find_policy(text, arguments.safe) for name, text in named.items()}
            data = load(source, **data_options(arguments))
            rows, steps = data.rows_of(torch.arange(min(data.num_episodes, 8)))
            for name, policy in policies.items():
                with blamed_on(name):
                    if not isinstance(bound := for_columns(policy, names_of(data)), Shift):
                        Policy(bound, data.actions.shape[1]).check(data.observations[rows], steps)
            follow_ups = _follow_ups(arguments, data)
            result = verb(policies, data, **options)
    if workers.rank > 0:
        return
    more: dict[str, Any] = {}
    try:
        try:
            for name, follow_up in follow_ups.items():
                more[name] = follow_up(result)
        finally:  # a follow-up that is refused must not cost the result
            whole = result.to_dict() | {name: x.to_dict() for name, x in more.items()}
            show(as_json(whole) if arguments.json else "\n\n".join(map(str, [result, *more.values()])))
    finally:  # nor may a closed pipe cost the files
        write(result)
        if arguments.report:
            call: dict[str, Any] = {"source": Path(source).name, "options": given}
            if isinstance(result, Curve):
                page.write(arguments.report, result._page(**call))
            else:
                page.write(arguments.report, render(result, policy=next(iter(named)), **call, **more))
            say_wrote(arguments.report)


def _follow_ups(arguments: argparse.Namespace, data: Any) -> dict[str, Callable[[Any], Any]]:
    """What to ask of the result."""
    from ..data.codebook import names_of
    from ..data.decoding import find_divider
    from ..inference.confounding import SEQUENTIAL, Scenario

    by, bins, shares = (getattr(arguments, name, None) for name in ("by", "bins", "confounding"))
    found: dict[str, Callable[[Any], Any]] = {}
    if bins and by is None:
        raise InputError("--bins cuts the column of --by. Give that too.")
    if by is not None:
        find_divider(by, names_of(data), data.extras)
        found["by"] = lambda result: result.by(by, bins=bins)
    if shares is not None:
        if len(shares) not in (0, 2):
            raise InputError("--confounding takes two shares, cf_y and cf_d, as in 0.03 0.03; or none.")
        if len(data) > data.num_episodes and arguments.horizon != 1:
            raise InputError(SEQUENTIAL)
        strengths = dict(zip(("cf_y", "cf_d"), shares, strict=False))
        if strengths:
            Scenario(**strengths, rho=1.0, level=0.95)  # which checks them
        found["confounding"] = lambda result: result.confounding(**strengths)
    return found
