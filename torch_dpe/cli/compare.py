"""`torch-dpe compare`: several policies, against each other and against the logging policy."""

import argparse
from pathlib import Path
from typing import Any

from ..errors import InputError
from .estimating import DATA_HELP, add_follow_ups, add_options, estimate
from .policies import POLICY_HELP


def add(subparsers: Any) -> None:
    parser = subparsers.add_parser("compare", help="rank policies, and say whether each beats the logging policy")
    parser.add_argument("policies", metavar="[NAME=]POLICY", nargs="+", help=POLICY_HELP)
    parser.add_argument("--data", required=True, help=DATA_HELP)
    add_follow_ups(parser)
    add_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    named: dict[str, str] = {}
    for text in arguments.policies:
        name, policy = _split(text)
        if name in named:
            raise InputError(f"Two policies are called {name!r}. Name each one, as in old={policy}.")
        named[name] = policy
    from ..estimation.compare import compare

    estimate(arguments, arguments.data, named, compare)


def _split(text: str) -> tuple[str, str]:
    """A path such as runs/lr=0.1 is no NAME=POLICY."""
    name, _, policy = text.partition("=")
    return (name, policy) if name and policy and not Path(text).expanduser().exists() else (text, text)
