"""What `evaluate` and `compare` share: their flags, and the way from the flags to a printed result."""

import argparse
import importlib
import json
import sys
import tempfile
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..keywords import MEANINGS
from .data_options import add_data_options, data_options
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
    "seed": int,
    "device": str,
}


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("--report", metavar="FILE.html", type=Path, help="also write a self-contained page")
    add_safe(parser)
    group = parser.add_argument_group("estimating", "Give an object as module:name, and several numbers as 0.2,5.")
    for name, kind in _OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar="VALUE", help=MEANINGS[name])
    add_data_options(parser)


def estimate(arguments: argparse.Namespace, source: str, named: dict[str, str], verb: Callable[..., Any]) -> None:
    """Run `verb(policies, data, **options)`. Everything that can be checked is checked before it starts."""
    import torch

    from ..data.loading import load
    from ..policies.wrapping import Policy
    from ..problem.options import Options
    from ..workers import launched

    with launched() as workers:
        if arguments.report and workers.rank == 0:
            _check_report(arguments.report.expanduser())
        with redirect_stdout(sys.stderr):  # what the user's code prints must not spoil the JSON
            given = {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}
            objects = {
                name: find_object(given[name]) for name in ("behavior", "nuisances") if ":" in given.get(name, "")
            }
            options = given | objects | {"distributed": workers.size > 1}
            Options.of(options).resolve(gradient=False)
            check_safe(arguments, named.values())
            policies = {name: find_policy(text, arguments.safe) for name, text in named.items()}
            data = load(source, **data_options(arguments))
            rows, steps = data.rows_of(torch.arange(min(data.num_episodes, 8)))
            for name, policy in policies.items():
                with blamed_on(name):
                    Policy(policy, data.actions.shape[1]).check(data.observations[rows], steps)
            result = verb(policies, data, **options)
    if workers.rank > 0:
        return
    try:
        _print(_as_json(result.to_dict()) if arguments.json else str(result))
    finally:  # a closed pipe must not cost the report
        if arguments.report:
            from ..report.page import render

            page = render(result, data, policy=next(iter(named)), source=Path(source).name, options=given)
            arguments.report.expanduser().write_text(page, encoding="utf-8", errors="backslashreplace")
            print(f"Wrote {arguments.report}", file=sys.stderr)


def _check_report(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report's name is {path}. Give one that ends in .html.")
    try:
        with path.open("a") if path.exists() else tempfile.TemporaryFile(dir=path.parent):
            pass
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}). Give --report another path.") from error
    importlib.import_module("..report.page", __package__)  # which asks for the extra


def _as_json(result: dict[str, Any]) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    return json.dumps(json.loads(json.dumps(result), parse_constant=lambda _: None), indent=2)


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"  # a console may be unable to show the policies' names
    print(text.encode(encoding, "backslashreplace").decode(encoding))
