"""Which policy is meant, where a Run, a path or a policy may be given."""

import os
from pathlib import Path
from typing import Any

from ..errors import InputError
from .exported import SUFFIXES, read_exported
from .run import Run
from .saving import load_policy, no_safe_policy, takes_the_safe_one


def chosen_policy(source: Any, safe: bool | None) -> Any:
    if source is None:  # as `run.safe_policy` may be
        raise InputError(
            "The policy is None, as a run's safe policy is if nothing was shown to be safe. Go on as you are, "
            "or give the run with safe=False for its last round."
        )
    if isinstance(source, Run):
        if not takes_the_safe_one(safe, source.config.wants_verdict):
            return source.policy
        if source.safe_policy is None:
            raise no_safe_policy("The run", f"its verdict is {source.verdict!r}, and no earlier round passed")
        return source.safe_policy
    is_path = isinstance(source, str | os.PathLike)
    if is_path and (Path(source).expanduser().is_dir() or Path(source).suffix.lower() not in SUFFIXES):
        return load_policy(source, safe=safe)
    if safe:
        raise InputError("safe= picks a run's safe policy, but this is one policy already. Give the Run or its folder.")
    return read_exported(source) if is_path else source
