"""`torch-dpe evaluate`: one policy's value, with an interval."""

import argparse
from typing import Any

from ..errors import InputError
from .estimating import DATA_HELP, add_follow_ups, add_options, estimate
from .policies import POLICY_HELP


def add(subparsers: Any) -> None:
    parser = subparsers.add_parser("evaluate", help="estimate a policy's value from logged data")
    parser.add_argument("policy", metavar="POLICY", help=POLICY_HELP)
    # With nargs="?", argparse would miss a path that comes after a flag.
    parser.add_argument("source", metavar="DATA", help=DATA_HELP).required = False
    parser.add_argument("--data", metavar="DATA", help="the same, as a flag")
    add_follow_ups(parser)
    add_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    if (arguments.source is None) == (arguments.data is None):
        raise InputError("Give the data once: after the policy, or with --data.")
    from ..estimation.evaluate import evaluate

    def verb(policies: dict[str, Any], data: Any, **options: Any) -> Any:
        return evaluate(policies[arguments.policy], data, **options)

    estimate(arguments, arguments.source or arguments.data or "", {arguments.policy: arguments.policy}, verb)
