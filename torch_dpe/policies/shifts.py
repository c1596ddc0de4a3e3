"""`shift`: the policy of doing whatever would have been done, changed a little."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor

from ..errors import InputError
from .wrapping import Policy

CANNOT_ACT = (
    "A shift changes the action that was given, so it cannot act on observations alone. It is for evaluate, compare "
    "and curve. To use one, apply it to your own controller's actions."
)


@dataclass(frozen=True)
class Shift:
    change: Callable[[Any, Any], Any] | Tensor

    def __call__(self, *_: Any) -> NoReturn:
        raise InputError(CANNOT_ACT)

    def policy(self, states: int, actions: int) -> Policy:
        """As a function of rows that hold the observation and then the given action."""
        change = self.change
        if isinstance(change, Tensor) and len(change) not in (1, actions):
            raise InputError(
                f"The shift has {len(change)} numbers. Give one, or one for each of the {actions} actions."
            )

        def shifted(rows: Any) -> Any:
            observations, given = rows[:, :states], rows[:, states:]
            return given + change.to(given) if isinstance(change, Tensor) else change(observations, given)

        policy = Policy(shifted, actions)
        policy.shifts = True
        return policy


def shift(change: Any) -> Shift:
    """The policy "whatever would have been done, changed like this", for `evaluate`, `compare` and `curve`.

    `change` is what to add, as one number or one for each action. Or it is a function of the observations [N, S] and
    the actions that were given [N, A], which returns the new actions.
    """
    if callable(change):
        return Shift(change)
    try:
        amounts = torch.atleast_1d(torch.as_tensor(change, dtype=torch.float64))
    except (TypeError, ValueError, RuntimeError):
        amounts = torch.tensor([torch.nan])
    if amounts.dim() != 1 or not amounts.isfinite().all():
        raise InputError(
            f"The shift is {change!r}. Give a number, one for each action, or a function (observations, given)."
        )
    return Shift(amounts)
