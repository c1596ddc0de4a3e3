"""What `train` returns."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

from torch import nn

from ..inference.estimates import LOGGING, bullets
from ..inference.frames import as_frame
from ..inference.results import Comparison
from ..settings import thresholds
from .config import Config
from .limits import LOGS
from .verdict import BASELINE, START, TRAINED, Finding, Judgement

_VERDICTS = {
    "better": "The new policy beats {}",
    "worse": "The new policy is worse than {}",
    "undecided": "The logs cannot tell the new policy from {}",
    "unreliable": "The logs cannot vouch for the new policy",
}
_RIVALS = {LOGGING: "the logging policy", BASELINE: "the baseline"}
_GIVEN = {BASELINE: "the baseline itself", START: "the starting policy"}
_LIMITS = {"kept": "is shown to keep", "broken": "breaks", "undecided": "is not shown to keep"}


@dataclass(frozen=True, repr=False)
class Run:
    policy: nn.Module  # that of the last round
    # The furthest improvement that the logs vouch for. Failing that, the baseline or the user's start, if it keeps
    # every limit and rule. Otherwise None: go on as you are.
    safe_policy: nn.Module | None
    config: Config
    history: list[dict[str, float]]  # the logged scalars, each with its "round"
    _judgement: Judgement | None
    _rounds: int  # that were done
    _units: str  # what a value is, in words
    _fallback: str | None  # "baseline" or "start", if that is the safe policy
    _faults: dict[str, str]  # why those are not

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release's pickle may hold a fallback that nobody judged."""
        if "_faults" not in state:
            proved = state["_judgement"] is not None and state["_judgement"].safe is not None
            state |= {"safe_policy": state["safe_policy"] if proved else None, "_fallback": None, "_faults": {}}
        vars(self).update(state)

    @property
    def comparison(self) -> Comparison | None:
        """The policy, named "trained", against the logging policy and any "baseline"."""
        return None if self._judgement is None else self._judgement.last.comparison

    @property
    def verdict(self) -> str:
        """'better' or 'worse' than the logging policy or the baseline, 'undecided', 'unreliable', or 'untested'."""
        return "untested" if self._judgement is None else self._judgement.last.verdict

    @property
    def limits(self) -> dict[str, str]:
        """Whether the last round's policy has 'kept' each limit, has 'broken' it, or is 'undecided'."""
        return {
            name: self._judgement.last.keeps(name) if self._judgement else "undecided" for name in self.config.limits
        }

    @property
    def _last_is_safe(self) -> bool:
        return self._judgement is not None and self._judgement.safe is self._judgement.last

    def to_dict(self) -> dict[str, Any]:
        found, comparison = self._judgement, self.comparison
        safe = found.safe.comparison.to_dict() if found and found.safe else None
        return {
            "out": self.config.out,
            "verdict": self.verdict,
            "comparison": comparison and comparison.to_dict(),
            "safe": {
                "policy": TRAINED if safe else self._fallback,
                "round": found.safe_round if found else 0,
                "is_last": self._last_is_safe,
                "comparison": safe,
            },
            "history": self.history,
        } | ({"limits": self.limits} if self.config.limits else {})

    def to_frame(self) -> Any:
        """The `history` as a DataFrame, with a row for each report."""
        return as_frame(self.history)

    def __repr__(self) -> str:
        if self._judgement is None:
            needed = f"a verdict needs {thresholds.FEWEST_HELD_OUT} held-out episodes or more"
            reason = needed if self.config.wants_verdict else "holdout=0 asks for no verdict"
            return f"The new policy is untested: {reason}.\n{textwrap.fill(self._of_the_safe_policy(), 120)}"
        last = self._judgement.last
        comparison, result, rival = last.comparison, last.comparison[TRAINED], _RIVALS[last.rival]
        headline = _VERDICTS[comparison.verdict(TRAINED, last.rival)].format(rival)
        if failed := [name for name, kept in self.limits.items() if kept != "kept"]:
            link = "but" if "beats" in headline else "and"
            headline += f", {link} it {_LIMITS[self.limits[failed[0]]]} the limit on {failed[0]}"
        values = {"the new policy": f"{result.summary}{'' if result.reliable else ' (NOT RELIABLE)'}"}
        values |= {"the logging policy": str(comparison.logging)}
        if (baseline := comparison.results.get(BASELINE)) is not None:
            values["the baseline"] = baseline.summary
        lines = [
            f"{headline} ({comparison.logging.episodes} {'held-out ' * bool(self.config.holdout)}episodes).",
            f"Each value is {self._units}.",
            *(f"  {name + ':':20}{text}" for name, text in (values | {"the gain": str(last.gain)}).items()),
            *_of_the_limits(last),
            *bullets(result.warnings + [f"The baseline: {x}" for x in getattr(baseline, "warnings", [])]),
        ]
        return "\n".join([*lines, textwrap.fill(self._of_the_safe_policy(), 120)])

    def _of_the_safe_policy(self) -> str:
        found, goal = self._judgement, ""
        rival = "the logs" if found is None or found.last.rival == LOGGING else "the baseline"
        if found is not None and (broken := ", ".join(found.last.broken_already)):
            who = _RIVALS[found.last.rival].capitalize()
            goal = f"{who} itself breaks the limit on {broken}, so the goal is the best policy that keeps it. "
        if found is None or found.safe is None:
            within = " within the limits" * bool(self.config.limits)
            shown = f"{goal}Nothing was shown to " + ("keep it" if goal else f"beat {rival}{within}")
            shown += "".join(f", and {_GIVEN[name]} {fault}" for name, fault in self._faults.items())
            if self._fallback is None:
                return f"{shown}, so there is no safe policy. Go on as you are."
            return f"{shown}, so the safe policy is {_GIVEN[self._fallback]}."
        if self._last_is_safe:
            return f"{goal}The safe policy is the new policy."
        when = f"after {found.safe_round:.2g} of the {self._rounds} rounds"
        if self.config.limits:
            when = f"at {found.safe_round / self._rounds:.0%} of the straight way from the start to the new policy"
        return f"{goal}The safe policy is the actor {when}. It gains {found.safe.gain}."


def _of_the_limits(found: Finding) -> list[str]:
    lines = []
    for name, limit in found.limits.items():
        costs = found.comparison.costs[name]
        most = f"the logging policy's {costs.logging.value:.5g}" if limit == LOGS else f"{limit:g}"
        lines.append(f"  {name + ':':19} {costs[TRAINED].summary}. It {_LIMITS[found.keeps(name)]} the limit, {most}.")
    return lines
