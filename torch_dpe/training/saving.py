"""Trained policies on disk. Each file holds its own verdict, so no policy can be taken for another's."""

from __future__ import annotations

import copy
import numbers
import os
import warnings
from pathlib import Path
from typing import Any

from torch import nn

from ..data import codebook
from ..data.dataset import Dataset
from ..errors import InputError
from ..policies.adapting import as_policy
from ..policies.origin import Origin, set_origin
from ..policies.tabular import Tabular
from . import old_runs, storage
from .actor import Actor
from .exported import read_exported, write_exported
from .layout import EXPORTED, OLD_SAMPLE, ORIGIN, POLICY, RESULT, SAFE_POLICY, file_of_round
from .restricted import Restricted


def save_policy(policy: nn.Module, file: Path, origin: Origin, wants_verdict: bool) -> None:
    saved = {"class": type(policy).__name__, "weights": policy.state_dict(), **_recipe(policy)}
    if isinstance(policy, Restricted):
        saved["rules"] = None if _has_functions(policy) else policy.rules
    standing = {"verdict": origin.verdict, "wants_verdict": wants_verdict, "trained": origin.trained}
    storage.write(file, "policy", saved | standing)


def save_export(policy: nn.Module, file: Path, data: Dataset, origin: Origin) -> None:
    """A user's code cannot be rebuilt from its weights, so keep a copy that runs without it, if one can be made."""
    if rebuilds(policy):
        return
    set_origin(policy := copy.copy(policy), origin)
    try:
        write_exported(policy, file.with_suffix(EXPORTED), data, None, every_row=not origin.trained)
    except InputError as error:  # load_policy then asks for the class
        if isinstance(policy, Restricted) or not policy.state_dict():  # which would not be enough for these
            warnings.warn(f"{file.stem} is only in the Run, since it cannot be saved whole. {error}", stacklevel=2)


def rebuilds(policy: nn.Module) -> bool:
    """Whether `load_policy` can make it again from its file alone."""
    return bool(_recipe(policy))


def _has_functions(policy: Restricted) -> bool:
    return any(map(callable, policy.rules.values()))


def _recipe(policy: Any) -> dict[str, Any]:
    if isinstance(policy, Restricted) and not _has_functions(policy):
        policy = policy.policy
    if type(policy) is Actor:
        return {"actor": True, "columns": policy.columns}
    if type(policy) is Tabular and policy.constant is not None:
        return {"constant": policy.constant, "book": policy.book}
    return {}


def is_part_of_a_policy(export: Path) -> bool:
    """Whether a saved policy relies on an export of this name."""
    if export.suffix != EXPORTED or not storage.is_kind(file := export.with_suffix(".npz"), "policy"):
        return False
    saved = _saved(file)
    return not saved.get("actor") and "constant" not in saved


def files_of_export(file: Path) -> list[Path]:
    """Those that belong to a saved policy."""
    export = file.with_suffix(EXPORTED)
    return [x for x in (codebook.beside(export), export) if x.exists()] if is_part_of_a_policy(export) else []


def save_origin(origin: Origin, folder: Path) -> None:
    """The codebook goes last, so that a folder which has it has both files."""
    storage.write(folder / ORIGIN, "origin", origin.summaries)
    codebook.write_codebook(folder / codebook.FILE, origin.codebook)
    if storage.is_kind(folder / OLD_SAMPLE, old_runs.SAMPLE):
        (folder / OLD_SAMPLE).unlink()


def _read_origin(folder: Path) -> Origin | None:
    """Without the summaries, the encoding still serves."""
    if not codebook.is_codebook(folder / codebook.FILE):
        return None
    book = codebook.read_codebook(folder / codebook.FILE)
    if (folder / ORIGIN).is_file():
        return Origin(book, storage.read(folder / ORIGIN, "origin"))
    return old_runs.origin(folder, book)


def takes_the_safe_one(safe: bool | None, wants_verdict: bool) -> bool:
    """By default, only a run that was asked for no verdict stands for its last round."""
    if safe not in (None, True, False):
        raise InputError(f"safe is {safe!r}. Give True or False.")
    return wants_verdict if safe is None else safe


def no_safe_policy(run: str, reason: str) -> InputError:
    return InputError(
        f"{run} has no safe policy: {reason}. Go on as you are, or take its last round, which nothing vouches for, "
        "with safe=False (--no-safe)."
    )


def load_policy(
    path: str | os.PathLike[str], *, into: Any = None, safe: bool | None = None, round: int | None = None
) -> nn.Module:
    """The safe policy of a run folder, in evaluation mode. If the run has none, it raises InputError.

    With `safe=False` it is the last round's, also of an unfinished run. That is the default only for a run that was
    asked for no verdict. With `round`, it is the policy after so many rounds, which a run keeps if it has
    `keep="all"`. The path of one of the folder's policy files stands for that policy.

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
        file = _round(folder, round)
    elif takes_the_safe_one(safe, _saved(file)["wants_verdict"] if path.is_dir() else file.name == SAFE_POLICY):
        file = _safe(folder)
    elif file.name == SAFE_POLICY:
        return load_policy(folder, into=into, safe=False)
    saved = _saved(file)
    policy, origin = _built(saved, file, into), _read_origin(folder)
    columns = getattr(policy, "columns", None)
    if origin and "columns" in saved and columns not in (None, origin.codebook["observation_names"]):
        origin = None  # the file was copied into another run's folder
    set_origin(policy, origin and (origin if saved["trained"] else origin.untrained()).judged(saved["verdict"]))
    return policy


def _round(folder: Path, number: Any) -> Path:
    if isinstance(number, numbers.Integral) and (file := file_of_round(folder, int(number))).is_file():
        return file
    if number == 0 and old_runs.is_unproved(folder / SAFE_POLICY):
        return folder / SAFE_POLICY
    kept = sorted(int(x.stem[-6:]) for x in folder.glob("rounds/round-*.npz"))
    remedy = f"It has rounds {kept[0]} to {kept[-1]}." if kept else 'Train with keep="all" to keep every round.'
    raise InputError(f"The run in {folder} has no policy for round {number!r}. {remedy}")


def _safe(folder: Path) -> Path:
    if old_runs.is_unproved(file := folder / SAFE_POLICY):
        reason = "an earlier torch_dpe stored a fallback without proof, which is now its round=0"
    elif file.is_file():
        return file
    elif (folder / RESULT).is_file():
        reason = "nothing was shown to be safe"
    else:
        reason = "it has no verdict until it is resumed and finished"
    raise no_safe_policy(f"The run in {folder}", reason)


def _saved(file: Path) -> dict[str, Any]:
    return old_runs.upgraded_policy(storage.read(file, "policy"), file)


def _built(saved: dict[str, Any], file: Path, into: Any) -> nn.Module:
    if into is not None and "rules" in saved and saved["rules"] is None:
        raise InputError(
            f"The policy in {file} has a function among its rules, which weights cannot hold. Leave out into=."
        )
    if into is not None and not saved["weights"] and not saved["trained"]:
        raise InputError("The safe policy is the run's baseline, which has no weights. Leave out into=.")
    policy: nn.Module
    if into is not None:
        policy = as_policy(into)
    elif saved.get("actor"):
        policy = Actor.of({name.removeprefix("policy."): x for name, x in saved["weights"].items()})
    elif "constant" in saved:
        policy = Tabular(saved["constant"], saved["book"])
    elif file.with_suffix(EXPORTED).is_file():
        return read_exported(file.with_suffix(EXPORTED))
    elif not saved["weights"]:
        raise InputError(
            f"The safe policy of the run in {file.parent} is the baseline that it was given, whose code could not be "
            "saved. Go on with that baseline, or take the last round with safe=False (--no-safe)."
        )
    else:
        raise InputError(
            f"{file} holds the weights of a {saved['class']}, whose code is not saved. "
            f"Pass a new one: load_policy(path, into={saved['class']}(...))."
        )
    if isinstance(policy, Actor):
        policy.columns = saved.get("columns")
    if saved.get("rules"):
        policy = Restricted(policy, saved["rules"])
    try:
        policy.load_state_dict(saved["weights"])
    except RuntimeError as error:
        raise InputError(f"The weights of the saved {saved['class']} do not fit the module given: {error}") from error
    return policy.eval()
