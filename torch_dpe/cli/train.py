"""`torch-dpe train`: a config file, and flags that override it."""

import argparse
import inspect
import itertools
import json
import os
import tomllib
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..errors import InputError, unknown
from ..settings.keywords import MEANINGS
from ..training.config import Config
from .data_options import add_data_options, data_options
from .output import say_wrote
from .policies import find_policy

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
    parser.add_argument("--policy", help="start from this run's last round or module:name, not from the logs' clone")
    parser.add_argument(
        "--baseline", help="the policy in use, to be beaten: a run folder's safe policy, module:name or a constant"
    )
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


def _baseline(text: str) -> Any:
    """The policy in use is the one that `predict` and `export` hand out."""
    try:
        return find_policy(text, safe=None)
    except InputError as error:
        if not (last := Path(text).expanduser() / "policy.npz").is_file():
            raise
        reason = str(error).partition(" Go on ")[0]
        raise InputError(f"{reason} If its last round is what you use, give --baseline {last}.") from error


def _place_for(data: Any, out: Path) -> Path:
    """Logs that were collected go beside the run's folder, which people share, under a name that is free."""
    from ..data.dataset import is_saved
    from ..loading.load import load

    out = Path(os.path.abspath(out.expanduser()))
    names = (out.parent / f"{out.name}.logs{f'-{x}' * (x > 1)}.npz" for x in itertools.count(1))
    return next(x for x in names if not x.exists() or (is_saved(x) and load(x).fingerprint == data.fingerprint))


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
    collected = None if config.data is not None else _place_for(data, Path(config.out or ""))
    start = None if arguments.policy is None else find_policy(arguments.policy)
    baseline = None if arguments.baseline is None else _baseline(arguments.baseline)
    with launched() as workers:
        result = train(
            data, policy=start, baseline=baseline, config=config, resume=arguments.resume, distributed=workers.size > 1
        )
        if workers.rank > 0:
            return
    if collected is not None and not collected.exists():
        data.save(collected)
        say_wrote(collected)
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
