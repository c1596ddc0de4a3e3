"""`torch-dpe export`: a policy as one file that runs without torch_dpe."""

import argparse
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io.outputs import check_replaceable
from .data_options import add_data_options, data_options
from .policies import add_safe, blamed_on, check_safe, find_policy


def add(subparsers: Any) -> None:
    parser = subparsers.add_parser("export", help="write a policy as ONNX or as a torch.export program")
    parser.add_argument("policy", metavar="POLICY", help="a run folder or module:name")
    parser.add_argument("out", metavar="OUT", help="the file to write, ending in .onnx or .pt2")
    parser.add_argument("--data", help="logs that give example observations and the bounds; a run needs none")
    add_safe(parser)
    add_data_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from ..loading.load import load
    from ..training.export import export
    from ..training.exported import is_export

    options = data_options(arguments)
    if arguments.data is None and (unused := options.keys() - {"action_bounds"}):
        raise InputError(f"--{min(unused).replace('_', '-')} says how to read the data. Give --data too.")
    check_safe(arguments, [arguments.policy])
    check_replaceable(Path(arguments.out).expanduser(), is_export, [arguments.policy, arguments.data])
    policy = find_policy(arguments.policy, arguments.safe)
    data = None if arguments.data is None else load(arguments.data, **options)
    with blamed_on(arguments.policy):
        path = export(policy, arguments.out, observations=data, action_bounds=arguments.action_bounds)
    print(f"Wrote {path}")
