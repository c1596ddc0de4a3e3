"""`torch-dpe collect`: logs from a gymnasium environment."""

import argparse
import json
from pathlib import Path
from typing import Any

from ..errors import InputError
from .policies import add_safe, check_safe, find_policy


def add(subparsers: Any) -> None:
    parser = subparsers.add_parser("collect", help="log episodes from a gymnasium environment")
    parser.add_argument("env", help="an environment with Box actions, such as Pendulum-v1")
    parser.add_argument("--out", required=True, type=Path, metavar="FILE.npz")
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--policy", help="a run folder, an exported policy or module:name (default: random actions)")
    add_safe(parser, default=False)
    parser.add_argument("--noise", type=float, nargs="+", metavar="SD", help="Gaussian exploration, in action units")
    parser.add_argument("--history", type=int, default=0, metavar="STEPS", help="earlier steps in each observation")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    if arguments.out.expanduser().exists():
        raise InputError(f"{arguments.out} exists already. Give --out a new name, or delete that file.")

    from ..envs.collection import collect

    check_safe(arguments, [arguments.policy] if arguments.policy else [])
    policy = None if arguments.policy is None else find_policy(arguments.policy, arguments.safe)
    options = {name: getattr(arguments, name) for name in ("episodes", "noise", "seed", "history")}
    data = collect(arguments.env, policy, **options)
    data.save(arguments.out)
    summary = {"episodes": data.num_episodes, "transitions": len(data), "mean_return": float(data.returns.mean())}
    text = "Saved {episodes} episodes ({transitions} transitions, mean return {mean_return:.5g}).".format(**summary)
    print(json.dumps(summary) if arguments.json else text)
