"""What a reader hands back: the source's arrays, not yet checked."""

from dataclasses import dataclass, field
from typing import Any

from .findings import Finding

UNFINISHED = ("unfinished_starts", "unfinished_weights", "unfinished_hosts", "unfinished_actions")
LOST_ACTIONS = ("unfinished_actions", "lost_actions")
FITTED = "fitted"  # as log_probs=, for none of the source's own
FIT_THEM_ALL = (
    f"If the observations hold all that swayed the actions, give log_probs={FITTED!r} to have them all fitted."
)


@dataclass
class Log:
    """One row a transition, episodes end to end. Observations may be mappings or tuples of arrays."""

    source: str  # the format, in words
    observations: Any
    actions: Any
    rewards: Any
    terminals: Any
    timeouts: Any = None
    log_probs: Any = None
    next_observations: Any = None
    has_final: Any = None  # for each episode: is its last next observation real?
    groups: Any = None  # an id for each row, or for each episode
    weights: Any = None  # likewise
    costs: Any = None  # an array for each name
    lost: Any = None  # for each row: is it the one at which its episode was lost, with no outcome?
    lost_actions: Any = None  # [N, A]: as in a Dataset if this is a saved one, and else each lost row's own, or NaN
    extras: dict[str, Any] = field(default_factory=dict)  # other columns, with a value for each flagged episode
    unfinished: dict[str, Any] = field(default_factory=dict)  # a saved data set's arrays under `UNFINISHED`
    ends: Any = None  # for each row: does one of the source's own stretches of rows stop here?
    observation_space: Any = None
    observation_keys: list[str] | None = None  # in the order that the user named them
    action_bounds: Any = None  # (low, high), or a gymnasium space
    cut_at_jumps: bool = False  # does a row that is not its predecessor's successor start an episode?
    rllib: bool = False  # may its actions be in [-1, 1], whatever the bounds?
    closing_rewards: Any = None  # for each row: the reward of the dropped row of a final observation after it
    raw: bool = False  # may it hold rows that are no steps, such as padding?
    saved: bool = False  # is it a saved data set, which must come back exactly as it was?
    continuing: bool = False
    history: int = 0  # that the observations hold already
    findings: list[Finding] = field(default_factory=list)
    examined: bool = False  # do the findings cover every check already?
    notes: list[str] = field(default_factory=list)
    metadata: dict[str, Any] = field(default_factory=dict)

    def dropped(self, count: int, reason: str) -> None:
        """Record that rows of the source were left out."""
        if count:
            self.notes.append(f"Dropped {counted(count, 'row')}: {reason}.")
            self.metadata["dropped_rows"] = self.metadata.get("dropped_rows", 0) + int(count)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
