"""End flags that may not mean what they say."""

import torch
from torch import Tensor

from ..data.dataset import Dataset
from ..io.findings import Finding
from ..io.log import counted
from .sampling import sample
from .stray_rows import blank_rows, runs_on, spread_over


def ending_findings(data: Dataset) -> list[Finding]:
    return [finding for check in (_time_limit, _rows_after_endings, _closing_rows) if (finding := check(data))]


def _time_limit(data: Dataset) -> Finding | None:
    longest = int(data.lengths.max())
    ended = data.terminals[data.offsets[1:] - 1]
    at_longest = int((ended & (data.lengths == longest)).sum())
    just_short = int((data.lengths == longest - 1).sum())
    cut_there = int((~ended & (data.lengths == longest)).sum())
    # Real endings thin out towards the longest length; a time limit makes them pile up on it.
    if longest == 1 or at_longest < max(3, min(8, 0.1 * data.num_episodes), 3 * just_short, cut_there):
        return None
    who = "Every episode terminates" if at_longest == data.num_episodes else f"{at_longest:,} episodes terminate"
    text = (
        f"{who} at exactly {longest} steps, and none runs longer. If that is a time limit and not a real ending, "
        f"give time_limit={longest}; otherwise discounted values will stop there. If it is real, ask for "
        f"horizon={longest}."
    )
    beyond = "warn" if _has_clock(data, longest) else "unreliable"
    return Finding(text, "time limit", steps=longest, beyond=beyond, longest=longest)  # type: ignore[arg-type]


def _has_clock(data: Dataset, longest: int) -> bool:
    """Whether an observation tells the last step from all others, so that the ending can be foreseen."""
    last = spread_over(data.offsets[1:][data.lengths == longest] - 1)
    final, before = data.observations[last], data.observations[last - 1]
    return bool(((final == final[0]) & (before == before[0]) & (final != before)).all(0).any())


def _rows_after_endings(data: Dataset) -> Finding | None:
    if not runs_on(data):
        return None
    text = (
        "The rows after an ending carry on from it and do not start afresh, as when a flag stays set at the goal, so "
        "they pass for new episodes. Say where episodes really start with episode=, timeouts= or time_limit=."
    )
    return Finding(text, "after endings")


def _closing_rows(data: Dataset) -> Finding | None:
    """Last rows that are no steps: padding, or a final observation with a dummy action."""
    if len(data) == data.num_episodes:
        return None
    blank, ends = blank_rows(data), data.offsets[1:] - 1
    if int(blank[ends].count_nonzero()) >= max(2, 0.05 * data.num_episodes):
        text = (
            f"{counted(int(blank.count_nonzero()), 'row')} hold nothing but zeros, and end episodes as padding does. "
            "Flag each episode's last real row with terminals= or timeouts=, or add its length under the key 'lengths'."
        )
        return Finding(text, "padding")

    def dummies(rows: Tensor, usual: Tensor) -> Tensor:
        """The shares of these rows whose action is the usual last one, and a copy of the one before."""
        return torch.stack([(data.actions[rows] == x).all(1).double().mean() for x in (usual, data.actions[rows - 1])])

    last, (inner, _) = spread_over(ends[data.lengths > 1]), sample(data, after=1)
    if len(last) < 10:
        return None
    usual = data.actions[last].median(0).values
    if not ((dummies(last, usual) > 0.95) & (dummies(inner, usual) < 0.5)).any():
        return None
    text = (
        "Each episode's last action is the same, or repeats the one before, as in a row that holds only the final "
        "observation. It then seems to be what ends an episode. Delete those rows, and move any outcome in them up a "
        "row; their observations can go in next_observations=."
    )
    return Finding(text, "closing rows", steps=max(1, int(data.lengths.min()) - 1), longest=int(data.lengths.max()))
