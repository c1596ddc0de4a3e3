"""`torch-dpe curve`: the value of each constant action, or of each shift to a policy's action."""

import argparse
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io.outputs import ends_with_columns
from .estimating import DATA_HELP, add_options, estimate
from .output import check_writable, say_wrote, write_table
from .policies import POLICY_HELP


def add(subparsers: Any) -> None:
    parser = subparsers.add_parser("curve", help="estimate a dose-response curve", allow_abbrev=False)
    parser.add_argument("source", metavar="DATA", help=DATA_HELP)
    points = {"nargs": "+", "type": _point, "metavar": "POINT"}
    parser.add_argument("--at", **points, help="the constant actions, as in 0 5 10; for two actions, as in 0,1 5,1")
    parser.add_argument("--policy", metavar="POLICY", help=f"shift this policy's actions: {POLICY_HELP}")
    parser.add_argument("--shifts", **points, help="what to add to them, or else to the given ones, as in -1 0 1")
    parser.add_argument("--vary", metavar="ACTION", help="the one of several actions that the points are for")
    parser.add_argument("--out", metavar="FILE.csv", type=Path, help="also write the points and their bands")
    parser.add_argument("--plot", metavar="FILE.png", type=Path, help="also draw the curve, as .png, .svg or .pdf")
    add_options(parser)
    parser.set_defaults(run=run)


def _point(text: str) -> Any:
    try:
        return [float(part) for part in text.split(",")] if "," in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, or numbers joined by commas") from None


def run(arguments: argparse.Namespace) -> None:
    if arguments.shifts and arguments.at:
        raise InputError("--shifts moves a policy's actions, or those that were given. Give it without --at.")
    sources = arguments.source, arguments.like, arguments.policy
    if arguments.out:
        check_writable(arguments.out, "--out", ends_with_columns("band_low", "band_high"), sources, ".csv")
    if arguments.plot:
        from ..report.curve_plot import check_picture, is_plot

        check_picture(arguments.plot)
        check_writable(arguments.plot, "--plot", is_plot, sources)
    from ..estimation.curve import curve
    from ..inference.frames import as_columns

    def verb(policies: dict[str, Any], data: Any, **options: Any) -> Any:
        points = arguments.at or arguments.shifts
        keyword = "shifts" if arguments.shifts or (arguments.policy is not None and not arguments.at) else "actions"
        options[keyword] = points if arguments.vary is None else {arguments.vary: points}
        return curve(data, policy=policies.get(arguments.policy), **options)

    def write(result: Any) -> None:
        if arguments.out:
            write_table(arguments.out, as_columns(result.rows(), result.axes))
        if arguments.plot:
            result.plot(arguments.plot)
            say_wrote(arguments.plot)

    named = {} if arguments.policy is None else {arguments.policy: arguments.policy}
    estimate(arguments, arguments.source, named, verb, write)
