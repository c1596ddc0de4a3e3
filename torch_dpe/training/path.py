"""The way that the actor took: a few of its past states, and the points between them."""

from __future__ import annotations

import copy
import math
from typing import Any

from torch import Tensor, nn

from ..settings import thresholds


class Path:
    """It keeps only the rounds on either side of the points that the safe policy is chosen from."""

    def __init__(self, rounds: int, straight: bool = False) -> None:
        """A `straight` path keeps only its two ends. An actor may overshoot a limit before it settles under it."""
        # The furthest stretch comes first, and each one runs forward.
        shares = thresholds.SAFE_POINTS_UNDER_LIMITS if straight else thresholds.SAFE_POINTS
        self.stretches = [[share * rounds * x for x in thresholds.SAFE_STEPS] for share in shares]
        points = [] if straight else [x for stretch in self.stretches for x in stretch]
        self.wanted = {0} | {whole(x) for x in points for whole in (math.floor, math.ceil)}
        self.states: dict[int, dict[str, Tensor]] = {}

    def record(self, done: int, policy: nn.Module, *, always: bool = False) -> None:
        """Note the policy after `done` rounds."""
        if always or done in self.wanted:
            self.states.setdefault(done, copy.deepcopy(policy.state_dict()))

    def at(self, point: float, like: nn.Module) -> nn.Module:
        """A copy of `like` with the weights after `point` rounds. Between two rounds they lie on a straight line."""
        before = max(done for done in self.states if done <= point)
        after = min(done for done in self.states if done >= point)
        share, policy = (point - before) / max(after - before, 1), copy.deepcopy(like)
        policy.load_state_dict(
            {
                name: x.lerp(self.states[after][name].to(x), share) if share and x.is_floating_point() else x
                for name, x in self.states[before].items()
            }
        )
        return policy.eval()

    def state_dict(self) -> dict[int, Any]:
        return self.states

    def load_state_dict(self, states: dict[int, Any]) -> None:
        self.states |= states
