"""Policies and other Python objects, named on the command line."""

import argparse
import importlib
import os
import re
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import reduce
from pathlib import Path
from typing import Any

from ..errors import InputError, unknown

POLICY_HELP = "a run folder, an .onnx or .pt2 file, module:name, a constant such as 5, or a shift such as shift=0.5"
_REFERENCE = re.compile(r"(.+\.py|\w+(?:\.\w+)*):(\w+(?:\.\w+)*)")


def find_policy(text: str, safe: bool | None = False) -> Any:
    """A run folder stands for the policy that `safe` picks, as in `load_policy`. One of its files stands for itself."""
    from ..policies.adapting import as_policy, needs_columns
    from ..policies.shifts import Shift, shift
    from ..training.exported import SUFFIXES, read_exported
    from ..training.layout import POLICY, SAFE_POLICY
    from ..training.saving import load_policy

    path = Path(text).expanduser()
    if path.is_dir() or path.name in (POLICY, SAFE_POLICY):
        return load_policy(path, safe=safe if path.is_dir() else safe or None)
    if not path.exists() and _REFERENCE.fullmatch(text):
        found = find_object(text)
        with blamed_on(text):
            return found if isinstance(found, Shift) or needs_columns(found) else as_policy(found)
    if path.suffix.lower() in SUFFIXES:
        return read_exported(path)
    if not path.exists():
        with suppress(ValueError):
            numbers = [float(part) for part in text.removeprefix("shift=").split(",")]
            return shift(numbers) if text.startswith("shift=") else numbers
        raise InputError(f"There is no policy {text}. Give {POLICY_HELP}.")
    if path.suffix == ".py":
        raise InputError(f"Say which object in {text} is the policy, as in {text}:policy.")
    raise InputError(
        f"{text} is not a policy: give {POLICY_HELP}. "
        "To use another library's saved agent, load it in a Python file and give FILE.py:NAME."
    )


def add_safe(parser: argparse.ArgumentParser, default: bool | None = None) -> None:
    """Commands that hand a policy out leave the default to `load_policy`. Those that study one take the last round."""
    usual = "the last round" if default is False else "the safe one, unless the run was asked for no verdict"
    text = f"take a run's safe policy, or that of its last round (default: {usual})"
    parser.add_argument("--safe", action=argparse.BooleanOptionalAction, default=default, help=text)


def check_safe(arguments: argparse.Namespace, named: Iterable[str]) -> None:
    paths = [Path(text).expanduser() for text in named]
    if arguments.safe and not any(path.is_dir() or path.suffix == ".npz" for path in paths):
        raise InputError("--safe picks a run's safe policy, but no run folder is given. Give one, or leave it out.")


def find_object(text: str) -> Any:
    """The object that `module:name` or `path/to/file.py:name` stands for. The module's code is run."""
    if not (match := _REFERENCE.fullmatch(text)):
        raise InputError(f"{text!r} names no Python object. Write it as module:name or FILE.py:name.")
    module, file = match[1], Path(match[1]).expanduser()
    folder = Path.cwd()
    if is_file := file.suffix == ".py":
        if not file.is_file():
            raise InputError(f"There is no file {file}. Check the path.")
        folder, module = file.resolve().parent, file.stem
    # As for a script, the folder stays on the path: the policy may import its neighbours when it is called.
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    with blamed_on(text):
        loaded = importlib.import_module(module)
    if is_file and Path(getattr(loaded, "__file__", None) or "").resolve() != file.resolve():
        raise InputError(f"Another module is called {module!r} already. Give {file} a different name.")
    try:
        return reduce(getattr, match[2].split("."), loaded)
    except AttributeError as error:
        names = [name for name in dir(error.obj) if not name.startswith("_")]
        raise unknown(f"name in {match[1]}:", error.name, names) from None


@contextmanager
def blamed_on(name: str, own_errors: bool = True) -> Iterator[None]:
    """Turn an error in the user's own code into one message, which says whose it is and where it arose.

    Without `own_errors`, the library's own messages stay as they are, since they may be about something else.
    """
    try:
        yield
    except Exception as error:
        if not own_errors and isinstance(error, InputError | OSError | MemoryError):
            raise
        if isinstance(error, InputError):
            raise InputError(f"{name}: {error}") from error
        libraries = (sys.prefix + os.sep + "lib", os.path.dirname(os.__file__), str(Path(__file__).parents[1]), "<")
        frames = [x for x in traceback.extract_tb(error.__traceback__) if not x.filename.startswith(libraries)]
        where = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
        raise InputError(f"{name} raised {type(error).__name__}: {error}{where}") from error
