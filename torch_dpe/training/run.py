"""What `train` returns."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

from torch import nn

from ..inference.frames import as_frame
from ..inference.results import Comparison
from ..settings import thresholds
from .config import Config
from .verdict import TRAINED

_VERDICTS = {
    "better": "The new policy beats the logging policy",
    "worse": "The new policy is worse than the logging policy",
    "undecided": "The held-out episodes cannot tell the new policy from the logging policy",
    "unreliable": "The held-out episodes cannot vouch for the new policy",
}


@dataclass(frozen=True, repr=False)
class Run:
    policy: nn.Module  # that of the last round
    safe_policy: nn.Module  # the furthest improvement that held-out episodes vouch for, or else the starting policy
    config: Config
    history: list[dict[str, float]]  # the logged scalars, each with its "round"
    comparison: Comparison | None  # the policy, named "trained", on the held-out episodes
    _safe_round: float
    _safe_comparison: Comparison | None
    _units: str  # what a value is, in words

    @property
    def verdict(self) -> str:
        """'better' or 'worse' than the logging policy, 'undecided', 'unreliable', or 'untested'."""
        return "untested" if self.comparison is None else self.comparison.verdict(TRAINED)

    def to_dict(self) -> dict[str, Any]:
        comparison, safe = (None if x is None else x.to_dict() for x in (self.comparison, self._safe_comparison))
        return {
            "out": self.config.out,
            "verdict": self.verdict,
            "comparison": comparison,
            "safe": {"round": self._safe_round, "comparison": safe},
            "history": self.history,
        }

    def to_frame(self) -> Any:
        """The `history` as a DataFrame, with a row for each report."""
        return as_frame(self.history)

    def __repr__(self) -> str:
        if self.comparison is None:
            needed = f"a verdict needs {thresholds.FEWEST_HELD_OUT} held-out episodes or more"
            return f"The new policy is untested: {needed}.\n{self._of_the_safe_policy()}"
        result = self.comparison[TRAINED]
        lines = [
            f"{_VERDICTS[self.verdict]} ({self.comparison.logging.episodes} held-out episodes).",
            f"Each value is {self._units}.",
            f"  the new policy:     {result.summary}{'' if result.reliable else ' (NOT RELIABLE)'}",
            f"  the logging policy: {self.comparison.logging}",
            f"  the gain:           {self.comparison.difference(TRAINED)}",
            *(textwrap.fill(text, 100, initial_indent="  - ", subsequent_indent="    ") for text in result.warnings),
        ]
        return "\n".join([*lines, self._of_the_safe_policy()])

    def _of_the_safe_policy(self) -> str:
        if self._safe_comparison is None:
            return "Nothing was shown to beat the logs, so the safe policy is the starting policy."
        if self._safe_comparison is self.comparison:
            return "The safe policy is the new policy."
        return (
            f"The safe policy is the actor after {self._safe_round:.2g} of the {self.config.rounds} rounds. "
            f"It gains {self._safe_comparison.difference(TRAINED)}."
        )
