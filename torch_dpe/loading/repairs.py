"""Rows that are no steps. They are dropped with a note, unless repair=False."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..checks.stray_rows import padding, reset_rows, runs_on, typical_distance
from ..data.dataset import Dataset, columns_at
from ..data.endings import jumps
from ..io.columns import after_endings
from ..io.findings import Finding
from ..io.log import counted


def repair(data: Dataset, limits: Tensor, *, stretches: bool, time_limit: int | None) -> tuple[Dataset, np.ndarray]:
    """`data` without its stray rows, and which rows were kept.

    `limits` marks the rows at which the source says that its log was cut, even if they also hold an ending.
    `stretches` says that the source keeps its rows in separate pieces, so that those marks are complete.
    """
    kept = torch.ones_like(limits)

    def drop(rows: Tensor, reason: str) -> None:
        nonlocal data, limits
        if rows.any():
            kept[kept.clone()] = ~rows
            data, limits = _without(data, rows, reason), _moved_up(limits, rows)

    drop(padding(data), "padding")
    resets = reset_rows(data)
    drop(resets, "each leads from a final observation to the next start, as an automatic reset does")
    if resets.any() and data.successors is None:  # which would have made it certain
        data = replace(data, findings=(*data.findings, Finding(data.notes[-1], beyond="warn")))
    if (bounds := _stretch_ends(data, limits, stretches, time_limit)) is not None:
        late = torch.from_numpy(after_endings(data.terminals.numpy(), bounds.numpy()))
        flagged = stretches and bool(data.terminals[late].all()) and not data.terminals.all()
        if late.any() and (flagged or runs_on(data, bounds)):
            data = _cut(data, bounds)
            drop(late, "they follow their episode's ending, with no reset between")
        elif late.any() and stretches:
            note = "Some of the source's episodes go on after a real ending. Those rows are read as new episodes."
            data = replace(data, notes=(*data.notes, note))
    return _without_reset_finals(data), kept.numpy()


def with_closing_rewards(data: Dataset, closing: np.ndarray, mend: bool) -> Dataset:
    """RLDS gives no meaning to the reward beside a final observation, but some sets keep their only one there."""
    last, rewards = data.offsets[1:] - 1, torch.from_numpy(closing).to(data.rewards)
    if not rewards.any() or torch.equal(rewards[last], data.rewards[last]):  # dummies: zeros, or the last one again
        return data
    count = counted(int(rewards.count_nonzero()), "episode")
    if mend and not data.rewards.any():
        note = f"The only rewards are in the is_last rows of {count}, and were moved to the step before each."
        return replace(data, rewards=rewards, notes=(*data.notes, f"{note} To drop them, give repair=False."))
    if data.rewards.any() and len(rewards[last].unique()) == 1:  # one filler for all
        return data
    text = (
        f"In {count}, the is_last row has a reward, which is dropped with that row. If it was earned, add it to the "
        "step before; if it is a dummy, set it to 0."
    )
    return replace(data, findings=(*data.findings, Finding(text)))


def _stretch_ends(data: Dataset, limits: Tensor, stretches: bool, time_limit: int | None) -> Tensor | None:
    """The rows after which the environment was certainly reset, if all of them can be known."""
    if not data.terminals[:-1].any() or data.terminals.all():
        return None
    if stretches or (limits & data.terminals)[:-1].any():
        return limits
    if data.successors is not None:
        breaks = jumps(data.observations, data.successors)
        return limits | breaks if breaks.any() else None
    # Where an ending hides the time limit's flag, the limit still falls at a fixed period.
    marks = limits.nonzero()[:, 0] + 1
    period = time_limit or (int(marks.diff(prepend=marks.new_zeros(1)).min()) if len(marks) > 2 else 0)
    if period < 2 or (marks[marks < len(data)] % period).any():
        return None
    return torch.arange(1, len(data) + 1) % period == 0


def _cut(data: Dataset, bounds: Tensor) -> Dataset:
    """End an episode at each of `bounds`."""
    timeouts = data.timeouts | (bounds & ~data.terminals)
    return replace(data, timeouts=timeouts, has_final=_finals(data, data.terminals | timeouts))


def _without(data: Dataset, rows: Tensor, reason: str) -> Dataset:
    columns = columns_at(data, (~rows).nonzero()[:, 0])
    ends = _moved_up(data.terminals | data.timeouts, rows)
    columns["timeouts"] = ends & ~columns["terminals"]
    count = int(rows.count_nonzero())
    return replace(
        data,
        **columns,
        has_final=_finals(data, (~rows).nonzero()[ends, 0]),
        notes=(*data.notes, f"Dropped {counted(count, 'row')}: {reason}. To keep them, give repair=False."),
        metadata=data.metadata | {"dropped_rows": data.metadata.get("dropped_rows", 0) + count},
    )


def _moved_up(marks: Tensor, dropped: Tensor) -> Tensor:
    """`marks` for the rows that stay. A dropped row's mark passes to the last row before it."""
    owners = ((~dropped).cumsum(0) - 1)[marks]
    result = marks.new_zeros(int((~dropped).count_nonzero()))
    result[owners[owners >= 0]] = True
    return result


def _finals(data: Dataset, last_rows: Tensor) -> Tensor | None:
    """`has_final` for the episodes that stop at `last_rows`."""
    if data.has_final is None:
        return None
    known = torch.ones_like(data.terminals)
    known[data.offsets[1:] - 1] = data.has_final
    return known[last_rows]


def _without_reset_finals(data: Dataset) -> Dataset:
    """An environment that resets within a step returns the next start in place of the final observation."""
    cuts = data.timeouts[:-1].nonzero()[:, 0]
    if data.successors is None or len(cuts) < 10 or len(data) < 2 * data.num_episodes:
        return data
    linked = cuts[(data.successors[cuts] == data.observations[cuts + 1]).all(1)]
    if len(linked) < 0.9 * len(cuts):
        return data
    linked = linked[linked > 0]
    if typical_distance(data, linked, linked + 1) <= 3 * typical_distance(data, linked - 1, linked):
        return data  # one process, cut into pieces
    successors = data.successors.clone()
    successors[data.timeouts] = data.observations[data.timeouts]
    note = "At the time limits, the next observation is the next episode's start. Those final ones are unknown."
    has_final = data.final_known & data.terminals[data.offsets[1:] - 1]
    return replace(data, successors=successors, has_final=has_final, notes=(*data.notes, note))
