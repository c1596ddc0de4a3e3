"""`torch-dpe train`: a config file, and flags that override it."""

import argparse
import inspect
import json
import tomllib
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..errors import InputError, unknown
from ..settings.keywords import MEANINGS
from ..training.config import Config
from .data_options import add_data_options, data_options

_TABLES = ("load", "collect")
_TEXT = ("out", "data", "env", "device")


def _value(text: str) -> Any:
    """A flag's value as TOML would read it, or else as text. A list needs no brackets."""
    for spelling in (text, f"[{text}]") if "," in text else (text,):
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(f"value = {spelling}")["value"]
    return text


def add(subparsers: Any) -> None:
    parser = subparsers.add_parser("train", help="learn a policy from logs", allow_abbrev=False)
    parser.add_argument("config", nargs="?", help="a TOML file, or the name of a bundled example such as pendulum")
    parser.add_argument("--resume", action="store_true", help="continue the run in --out, or start it if there is none")
    parser.add_argument("--policy", help="start from this run folder or module:name, not from the logs' clone")
    parser.add_argument("--baseline", help="the policy in use, to be beaten: a run folder, module:name or a constant")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    group = parser.add_argument_group("settings", "Each overrides the config's key of that name, and is read as TOML.")
    for field in fields(Config):
        if field.name not in _TABLES:
            kind = str if field.name in _TEXT else _value
            group.add_argument(
                f"--{field.name.replace('_', '-')}", type=kind, metavar="VALUE", help=MEANINGS[field.name]
            )
    add_data_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    flags = {field.name: x for field in fields(Config) if (x := getattr(arguments, field.name, None)) is not None}
    config = Config.read(arguments.config, **flags, load=data_options(arguments))
    if config.out is None:
        config = Config.read(config, out=str(Path("runs") / Path(arguments.config or config.data or "run").stem))
    if config.data is None and (config.collect is None or config.env is None):
        raise InputError(
            "There are no logs to learn from. Give --data FILE, or env and a [collect] table in the config."
        )

    from ..envs.collection import collect
    from ..loading.load import load
    from ..runtime.workers import launched
    from ..training.loop import train
    from .policies import find_policy

    if config.data is not None:
        keywords = inspect.getfullargspec(load).kwonlyargs
        for name in sorted(config.load.keys() - keywords):
            raise unknown("key in [load]", name, keywords)
        data = load(config.data, **config.load)
    else:
        assert config.env is not None and config.collect is not None
        logger = None if config.collect.policy is None else find_policy(config.collect.policy)
        data = collect(
            config.env, logger, episodes=config.collect.episodes, noise=config.collect.noise, seed=config.seed
        )
    start, baseline = (None if x is None else find_policy(x) for x in (arguments.policy, arguments.baseline))
    with launched() as workers:
        result = train(
            data, policy=start, baseline=baseline, config=config, resume=arguments.resume, distributed=workers.size > 1
        )
        if workers.rank > 0:
            return
    if config.data is None:
        data.save(Path(config.out or "") / "logs.npz")
    if arguments.json:
        print(json.dumps(result.to_dict()))
        return
    if not config.progress:  # otherwise training has said it
        print(result)
    if not data.continuing:
        print(f"Plain returns of whole episodes, with no discount:\n  the logs' mean is {data.returns.mean():.5g}")
        if result.history and (reached := result.history[-1].get("rollout/return")) is not None:
            print(f"  the new policy's, over {config.rollouts} roll-outs in the environment, is {reached:.5g}")
    print(f"The run is in {config.out}. To see it: tensorboard --logdir {config.out}")
