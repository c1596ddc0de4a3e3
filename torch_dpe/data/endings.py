"""Where episodes end, and the options that change it."""

from dataclasses import replace
from numbers import Integral

import torch
from torch import Tensor

from ..errors import InputError
from ..io.log import counted
from ..io.memory import chunks
from .dataset import Dataset, episodes_at


def jumps(observations: Tensor, successors: Tensor, slack: Tensor | float = 0.0) -> Tensor:
    """For each row, whether the next row differs from its logged successor by more than rounding and `slack`."""
    result = torch.zeros(len(observations), dtype=torch.bool)
    for rows in chunks(observations[1:]):
        following = observations[1:][rows]
        result[rows] = ((successors[rows] - following).abs() > 1e-5 * following.abs() + slack).any(1)
    return result


def checked_time_limit(limit: int) -> int:
    if isinstance(limit, bool) or not isinstance(limit, Integral) or limit < 1:
        raise InputError(f"time_limit is {limit!r}. Give the most steps that an episode can have, such as 200.")
    return int(limit)


def with_time_limit(data: Dataset, limit: int) -> Dataset:
    """Mark every `limit`-th step of an episode as a time limit, whatever the source said of it."""
    cuts = (data.steps + 1) % limit == 0
    stem = f"time_limit={limit} marked"
    if not (cuts & ~data.timeouts).any() and any(note.startswith(stem) for note in data.notes):
        return data
    ends = cuts | data.terminals | data.timeouts
    has_final = None
    if data.has_final is not None:
        known = torch.ones_like(cuts)
        known[data.offsets[1:] - 1] = data.has_final
        has_final = known[ends]
    return replace(
        data,
        terminals=data.terminals & ~cuts,
        timeouts=data.timeouts | cuts,
        has_final=has_final,
        **episodes_at(data, torch.arange(data.num_episodes).repeat_interleave(data.lengths)[ends]),
        notes=(*data.notes, f"{stem} {counted(int((cuts & ~data.timeouts).sum()), 'more row')} as time limits."),
    )


def as_continuing(data: Dataset) -> Dataset:
    """Each episode as a stretch of a process that has no start and no end."""
    if len(data) == data.num_episodes:
        raise InputError(
            "continuing=True needs unbroken logs, but every row is an episode of its own. Load the rows in their "
            "logged order, with no end flags and with no episode= that differs from row to row."
        )
    if endings := int(data.terminals[:-1].count_nonzero()):
        raise InputError(
            f"continuing=True is for a process that never ends, but the data have {counted(endings, 'real ending')} "
            "before their last row. If those flags only mark where a log stops, give them as timeouts=."
        )
    notes = ("The last row's ending is read as the place where the log stops.",) if data.terminals[-1] else ()
    timeouts, terminals = data.timeouts | data.terminals, torch.zeros_like(data.terminals)
    return replace(data, terminals=terminals, timeouts=timeouts, continuing=True, notes=data.notes + notes)
