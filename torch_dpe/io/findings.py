"""What looks wrong in a log, and which values it could change."""

import math
from dataclasses import dataclass
from typing import Literal

Bearing = Literal["none", "warn", "unreliable"]

SLIGHT = 0.01  # the discount below which a step hardly counts


@dataclass(frozen=True)
class Finding:
    """A likely fault of the logs. Some touch only the values that look further ahead than `steps`."""

    text: str  # names the cause, and the keyword that fixes it
    kind: str = "source"  # the check that found it, or "source" if the reader did
    steps: int = 0
    within: Bearing = "none"  # on a value of at most `steps` steps
    beyond: Bearing = "unreliable"  # on any other
    longest: int = 1  # the horizon of a value that is asked for with neither gamma nor horizon

    def bearing(self, *, gamma: float | None, horizon: int | None) -> Bearing:
        """What this means for the value with these options, given exactly as the user gave them."""
        discount = 1.0 if gamma is None else gamma
        reach = horizon or (self.longest if discount == 1 else math.inf)
        if reach <= self.steps or (discount == 0 and self.steps > 0):
            return self.within
        if self.beyond == "unreliable" and discount**self.steps < SLIGHT:
            return "warn"
        return self.beyond
