"""The errors that a user can cause, and so can mend."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """Bad data, settings or policy. The message names the cause and the remedy."""


class DivergenceError(RuntimeError):
    """A fit or a policy stopped being finite."""


class MissingExtraError(InputError, ImportError):
    """An optional package is needed and absent."""


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest one suggested."""
    choices = list(choices)
    near = difflib.get_close_matches(str(name), choices, n=1)
    hint = f"Did you mean {near[0]!r}? " if near else ""
    return InputError(f"Unknown {kind} {name!r}. {hint}Choose from: {', '.join(choices)}.")


def out_of_memory(error: BaseException) -> bool:
    """torch reports a failed allocation as a RuntimeError."""
    return isinstance(error, MemoryError) or any(x in str(error) for x in ("DefaultCPUAllocator", "bad_alloc"))


def require(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}, which comes with the '{extra}' extra. "
            f'In the torch_dpe folder, run: pip install ".[{extra}]"'
        ) from error
