"""Trained policies on disk."""

from __future__ import annotations

import json
import numbers
import os
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..data import codebook
from ..errors import InputError
from ..policies.adapting import as_policy
from ..policies.origin import Origin, set_origin
from . import storage
from .actor import Actor
from .restricted import Restricted

POLICY, SAFE_POLICY = "policy.npz", "safe_policy.npz"
RESULT = "result.json"
UNKEPT = "unkept"  # the verdict on a safe policy that may break a limit
EXPORTED = ".pt2"  # beside each, if the policy is a user's own module
SAMPLE, _SAMPLE_KIND = "logs_sample.npz", "sample of the logs"


def save_policy(policy: nn.Module, file: Path) -> None:
    saved: dict[str, Any] = {"actor": None, "class": type(policy).__name__, "weights": policy.state_dict()}
    if type(policy) is Actor:
        saved |= {"actor": [policy.observation_size, policy.action_size, policy.hidden], "columns": policy.columns}
    elif rebuilds(policy):  # under keys of its own, so that an earlier release cannot load it without its rules
        inner: Any = policy.policy
        saved |= {"inner": [inner.observation_size, inner.action_size, inner.hidden], "columns": inner.columns}
    if isinstance(policy, Restricted):
        saved["rules"] = None if any(map(callable, policy.rules.values())) else policy.rules
    storage.write(file, "policy", saved)


def rebuilds(policy: nn.Module) -> bool:
    """Whether `load_policy` can make it again from its file alone."""
    if isinstance(policy, Restricted):
        return type(policy.policy) is Actor and not any(map(callable, policy.rules.values()))
    return type(policy) is Actor


def file_of_round(folder: Path, number: int) -> Path:
    return folder / "rounds" / f"round-{number:06}.npz"


def save_origin(origin: Origin, folder: Path) -> None:
    """The codebook goes last, so that a folder which has it has both files."""
    assert origin.states is not None and origin.hashes is not None
    sample = {"states": [torch.from_numpy(x) for x in origin.states], "hashes": torch.from_numpy(origin.hashes)}
    storage.write(folder / SAMPLE, _SAMPLE_KIND, sample)
    codebook.write_codebook(folder / codebook.FILE, origin.codebook)


def _read_origin(folder: Path) -> Origin | None:
    """Without the sample, which its owner may not wish to share, the encoding still serves."""
    if not codebook.is_codebook(folder / codebook.FILE):
        return None
    book = codebook.read_codebook(folder / codebook.FILE)
    if not (folder / SAMPLE).is_file():
        return Origin(book)
    sample = storage.read(folder / SAMPLE, _SAMPLE_KIND)
    first, second = (x.numpy() for x in sample["states"])
    return Origin(book, (first, second), sample["hashes"].numpy())


def read_policy(path: str | os.PathLike[str], safe: bool) -> nn.Module:
    """A run's policy, or an exported one."""
    from .export import SUFFIXES, read_exported

    if Path(path).expanduser().is_dir() or Path(path).suffix.lower() not in SUFFIXES:
        return load_policy(path, safe=safe)
    if safe:
        raise InputError(f"{path} is one exported policy, so there is no safe one to pick. Give the run's folder.")
    return read_exported(path)


def load_policy(
    path: str | os.PathLike[str], *, into: Any = None, safe: bool = False, round: int | None = None
) -> nn.Module:
    """The policy of a run folder, in evaluation mode. An unfinished run gives that of its last round.

    With `safe`, it is the furthest improvement that the logs vouched for. With `round`, it is the policy after
    so many rounds, which a run keeps if it has `keep="all"`.

    If the run trained a module of your own, pass a new one as `into` to get its weights. Without it you get an
    exported copy, which acts the same.
    """
    path = Path(path).expanduser()
    file = path / POLICY if path.is_dir() else path
    if not file.is_file():
        raise InputError(f"There is no saved policy at {path}. Give the folder that training wrote as `out`.")
    folder = file.parent
    if round is not None:
        if safe:
            raise InputError("safe= and round= each pick a policy. Give one of them.")
        if not isinstance(round, numbers.Integral) or not (file := file_of_round(folder, round)).is_file():
            kept = sorted(int(x.stem[-6:]) for x in folder.glob("rounds/round-*.npz"))
            remedy = f"It has rounds {kept[0]} to {kept[-1]}." if kept else 'Train with keep="all" to keep every round.'
            raise InputError(f"The run in {folder} has no policy for round {round!r}. {remedy}")
    if safe and not (file := file.with_name(SAFE_POLICY)).is_file():
        raise InputError(
            f"The run in {file.parent} has no safe policy: it is unfinished, or an earlier torch_dpe made it. "
            "Resume the run to get one."
        )
    policy, origin = _read(file, into), _read_origin(folder)
    columns = getattr(policy, "columns", None)
    if origin and isinstance(policy, Actor) and columns not in (None, origin.codebook["observation_names"]):
        origin = None  # the file was copied into another run's folder
    set_origin(policy, origin and origin.judged(_verdict(file)))
    return policy


def _verdict(file: Path) -> str | None:
    """None for a safe policy that keeps its limits, even if it is the last round and worse than the logs."""
    safe = file.name == SAFE_POLICY
    try:
        result = json.loads(file.with_name(RESULT).read_bytes())
        if safe:
            return UNKEPT if result["safe"].get("may_break") else None
        return None if result.get("safe", {}).get("is_last") else str(result["verdict"])
    except (OSError, ValueError, KeyError, TypeError, AttributeError):  # the run is unfinished
        return None if safe else "untested"


def _read(file: Path, into: Any) -> nn.Module:
    saved = storage.read(file, "policy")
    if into is not None and "rules" in saved and saved["rules"] is None:
        raise InputError(
            f"The policy in {file} has a function among its rules, which weights cannot hold. Leave out into=."
        )
    sizes = saved["actor"] or saved.get("inner")
    if into is None and sizes is None:
        if not file.with_suffix(EXPORTED).is_file():
            raise InputError(
                f"{file} holds the weights of a {saved['class']}, whose code is not saved. "
                f"Pass a new one: load_policy(path, into={saved['class']}(...))."
            )
        from .export import read_exported

        return read_exported(file.with_suffix(EXPORTED))
    policy = Actor(*sizes).to(next(iter(saved["weights"].values())).dtype) if into is None else as_policy(into)
    if isinstance(policy, Actor):
        policy.columns = saved.get("columns")
    if saved.get("rules"):
        policy = Restricted(policy, saved["rules"])
    try:
        policy.load_state_dict(saved["weights"])
    except RuntimeError as error:
        raise InputError(f"The weights of the saved {saved['class']} do not fit the module given: {error}") from error
    return policy.eval()
