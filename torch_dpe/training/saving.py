"""Trained policies on disk."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from torch import nn

from ..errors import InputError
from ..policies.adapting import as_policy
from . import storage
from .actor import Actor

POLICY, SAFE_POLICY = "policy.npz", "safe_policy.npz"
EXPORTED = ".pt2"  # beside each, if the policy is a user's own module


def save_policy(policy: nn.Module, file: Path) -> None:
    saved: dict[str, Any] = {"actor": None, "class": type(policy).__name__, "weights": policy.state_dict()}
    if type(policy) is Actor:
        saved |= {"actor": [policy.observation_size, policy.action_size, policy.hidden], "columns": policy.columns}
    storage.write(file, "policy", saved)


def load_policy(path: str | os.PathLike[str], *, into: Any = None, safe: bool = False) -> nn.Module:
    """The policy of a run folder, in evaluation mode. An unfinished run gives that of its last round.

    With `safe`, it is the furthest improvement that the run's held-out episodes vouched for.

    If the run trained a module of your own, pass a new one as `into` to get its weights. Without it you get an
    exported copy, which acts the same.
    """
    path = Path(path).expanduser()
    file = path / POLICY if path.is_dir() else path
    if not file.is_file():
        raise InputError(f"There is no saved policy at {path}. Give the folder that training wrote as `out`.")
    if safe and not (file := file.with_name(SAFE_POLICY)).is_file():
        raise InputError(
            f"The run in {file.parent} has no safe policy: it is unfinished, or an earlier torch_dpe made it. "
            "Resume the run to get one."
        )
    saved = storage.read(file, "policy")
    if into is None and saved["actor"] is None:
        if not file.with_suffix(EXPORTED).is_file():
            raise InputError(
                f"{path} holds the weights of a {saved['class']}, whose code is not saved. "
                f"Pass a new one: load_policy(path, into={saved['class']}(...))."
            )
        from .export import read_exported

        return read_exported(file.with_suffix(EXPORTED))
    policy = Actor(*saved["actor"]) if into is None else as_policy(into)
    if isinstance(policy, Actor):
        policy.columns = saved.get("columns")
    try:
        policy.load_state_dict(saved["weights"])
    except RuntimeError as error:
        raise InputError(f"The weights of the saved {saved['class']} do not fit the module given: {error}") from error
    return policy.eval()
