"""Rules on the action, apart from the policy that keeps them so that reading a config need not import torch."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

from ..errors import InputError


@dataclass(frozen=True, kw_only=True)
class Allowed:
    """Rules that every action of a trained policy obeys. Each is one number, or one for each action.

    Args:
        low, high: The least and the most. Either may also be the name of an observed column, or a function from
            observations [N, S] to [N, A].
        step: Actions are multiples of it.
        max_change: The most that an action may differ from the one before. The data need `history=1` or more.
    """

    low: Any = None
    high: Any = None
    step: Any = None
    max_change: Any = None

    def __post_init__(self) -> None:
        for name, given in vars(self).items():
            bound = name in ("low", "high")
            if given is None or (bound and callable(given)):
                continue
            given = given.tolist() if hasattr(given, "tolist") else given
            entries = tuple(given) if isinstance(given, list | tuple) else (given,)
            least = -math.inf if bound else 0
            if not entries or not all(
                (bound and isinstance(x, str)) or (isinstance(x, numbers.Real) and float(x) >= least) for x in entries
            ):
                kinds = (
                    "a number, a column's name, a list of those, or a function"
                    if bound
                    else "a number, 0 or more, or a list of those"
                )
                raise InputError(f"Allowed's {name} is {given!r}. Give {kinds}.")
            object.__setattr__(self, name, entries if isinstance(given, list | tuple) else given)
