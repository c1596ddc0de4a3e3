"""What the user already had: the safe policy if nothing is proved, as long as it keeps every rule and limit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from ..data.dataset import Dataset
from ..errors import InputError
from ..estimation.valuing import checked
from ..networks.sampling import seeded
from ..policies.functions import as_module
from ..policies.shifts import CANNOT_ACT
from ..policies.wrapping import Policy
from ..problem.problem import Problem

_PROJECTIONS = 4


@dataclass(frozen=True, eq=False)
class Given:
    """A user's policy, on all the logs."""

    module: nn.Module
    data: Dataset

    @staticmethod
    def baseline(source: Any, problem: Problem, data: Dataset) -> Given:
        if (bound := checked(problem, source)).shifts:
            raise InputError(f"The baseline must be able to act, since it may become the safe policy. {CANNOT_ACT}")
        return Given(as_module(bound.function, bound.time_varying), data)

    @cached_property
    def actions(self) -> Tensor:
        """Clipped, as they are when it is valued."""
        data = self.data
        actions = Policy(self.module, data.actions.shape[1]).act(data.observations, data.steps)
        return actions if data.action_bounds is None else actions.clamp(*(x.to(actions) for x in data.action_bounds))

    def obeys(self, ruled: nn.Module) -> bool:
        """Whether `ruled`, which is this policy within the rules, acts the same on every logged row."""
        if ruled is self.module:
            return True
        return not Policy(ruled, None).differs(self.actions, Given(ruled, self.data).actions, 1e-5)

    def signature(self) -> list[float]:
        """The size of its actions, and random sums of them. Unlike a hash, they can be compared up to rounding."""
        actions, generator = self.actions.double().flatten(), seeded("signature")
        draws = (torch.randn(len(actions), generator=generator, dtype=torch.float64) for _ in range(_PROJECTIONS))
        return [float(x) / len(actions) ** 0.5 for x in (actions.norm(), *(draw @ actions for draw in draws))]


def same_signature(first: list[float] | None, second: list[float] | None) -> bool:
    if first is None or second is None:
        return first is second
    return all(abs(x - y) <= 1e-5 * first[0] for x, y in zip(first, second, strict=True))
