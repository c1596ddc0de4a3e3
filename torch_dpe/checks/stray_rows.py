"""How to recognise the rows of a log that are no steps of any episode."""

import torch
from torch import Tensor

from ..data.dataset import Dataset
from ..io.memory import chunks
from .regression import standardised

SAMPLE = 2_000  # rows from which a typical value is taken


def spread_over(rows: Tensor, most: int = SAMPLE) -> Tensor:
    """At most `most` of `rows`, drawn without any pattern and kept in order."""
    if len(rows) <= most:
        return rows
    picks = torch.randint(len(rows), (most,), generator=torch.Generator().manual_seed(0))
    return rows[picks.unique()]


def scales(data: Dataset) -> Tensor:
    """Each observation's standard deviation, or 1 if it never changes."""
    deviations = data.observations[:: max(1, len(data) // SAMPLE) | 1].std(0, correction=0)
    return torch.where(deviations > 0, deviations, 1)


def typical_distance(data: Dataset, rows: Tensor, others: Tensor) -> float:
    """The median distance between the observations of paired rows, in standard deviations."""
    pairs = spread_over(torch.arange(len(rows)))
    gaps = (data.observations[rows[pairs]] - data.observations[others[pairs]]) / scales(data)
    return float(gaps.norm(dim=1).median())


def runs_on(data: Dataset, ends: Tensor | None = None) -> bool:
    """Whether the log carries on from its endings, where it should start afresh.

    `ends` marks the rows after which there certainly was a reset. Without it, the first rows of episodes that have
    several steps serve as true starts.
    """
    if ends is None:
        starts, after = data.offsets[:-1][data.lengths > 1], _shifted(data.terminals).nonzero()[:, 0]
    else:
        starts, after = _shifted(ends, True).nonzero()[:, 0], _shifted(data.terminals & ~ends).nonzero()[:, 0]
    if len(after) < 3 or len(starts) < 2:
        return False
    after, starts = spread_over(after), spread_over(starts)
    some_start = starts[torch.randint(len(starts), after.shape, generator=torch.Generator().manual_seed(0))]
    if typical_distance(data, after, after - 1) >= 0.5 * typical_distance(data, after, some_start):
        return False
    # Sorted episodes are near their neighbours too, so these rows must also behave unlike starts.
    if _share(data.terminals[after]) > 0.5 + _share(data.terminals[starts]):
        return True
    low, high = data.observations[starts].aminmax(dim=0)
    outside = (data.observations[after] < low) | (data.observations[after] > high)
    return min(len(starts), len(after)) >= 20 and bool((outside.float().mean(0) > 0.5).any())


def blank_rows(data: Dataset) -> Tensor:
    """Rows of nothing but zeros, unless such observations and actions also occur in earnest."""
    idle = _all_zero(data.actions)
    if not (idle & (data.rewards == 0)).any():
        return torch.zeros_like(idle)
    empty = _all_zero(data.observations)
    blank = idle & empty & (data.rewards == 0)
    if data.successors is not None:
        blank &= _all_zero(data.successors)
    natural = (idle & ~blank).any() and (empty & ~blank).any()
    return torch.zeros_like(blank) if natural or blank[0] else blank


def padding(data: Dataset) -> Tensor:
    """Zeros, or copies of the last row, that fill the space after an episode."""
    ended = data.terminals | data.timeouts
    blank = blank_rows(data)
    if len(data) == data.num_episodes:
        return torch.zeros_like(blank)
    if blank.any():
        unused = blank.flip(0).cummin(0).values.flip(0)  # the rest of a buffer that was never filled
        return _runs_from(blank, _shifted(ended)) | (unused & (unused.count_nonzero() > 1))

    copies = _same_as_previous(data.rewards[:, None])
    for matrix in (data.actions, data.observations):
        if copies.any():
            copies &= _same_as_previous(matrix)
    if not copies.any():
        return copies
    filler = _runs_from(copies, _shifted(ended))
    actions = data.actions[spread_over((~copies).nonzero()[:, 0])]
    by_chance = (copies & ~filler).any() or len(actions.unique(dim=0)) < 0.5 * len(actions)
    return filler & (not by_chance)


def reset_rows(data: Dataset) -> Tensor:
    """The extra row of an automatic reset: it starts from a final observation, earns nothing and is never flagged."""
    ended = data.terminals | data.timeouts
    after, none = _shifted(ended), torch.zeros_like(ended)
    suspects = after & (data.rewards == 0)
    suspects[:-1] &= ~ended[:-1]
    rows = suspects.nonzero()[:, 0]
    if data.successors is not None:
        rows = rows[(data.successors[rows - 1] == data.observations[rows]).all(1)]
    needed = 0.9 if data.successors is None else 0.3  # logs of several environments also have true starts
    inner = rows[rows < len(data) - 1]
    if len(inner) == 0 or len(rows) < needed * int(after.count_nonzero()) or leads_on(data, inner):
        return none

    arrive, leave = typical_distance(data, inner - 1, inner), typical_distance(data, inner, inner + 1)
    # The log's very first row follows no reset, so it shows what a true first step earns.
    zero_is_rare = data.rewards[0] != 0 and _share(data.rewards[~after] == 0) < 0.05
    by_rewards = zero_is_rare and (data.successors is not None or leave > arrive)
    then = typical_distance(data, inner + 1, (inner + 2).clamp(max=len(data) - 1))
    by_jumps = len(inner) >= 10 and leave > max(3 * arrive, 1.5 * then)
    if data.rewards[0] == 0:  # likewise, that row shows where a true first step is taken
        to_suspects, to_next = (typical_distance(data, torch.zeros_like(inner), x) for x in (inner, inner + 1))
        by_jumps &= to_suspects > 0.3 * to_next
    return none.index_fill(0, rows, True) if by_rewards or by_jumps else none


def leads_on(data: Dataset, rows: Tensor) -> bool:
    """Whether the observations or actions of these rows bear on the next rows, as those of a reset cannot."""
    rows = spread_over(rows)
    here = standardised(torch.cat([data.observations[rows, :64], data.actions[rows]], 1))
    correlations = here.T @ standardised(data.observations[rows + 1, :64]) / len(rows)
    return bool(correlations.abs().max() > max(0.3, 5 / len(rows) ** 0.5))


def _shifted(marks: Tensor, first: bool = False) -> Tensor:
    """Each row's predecessor's mark."""
    return torch.cat([marks.new_full((1,), first), marks[:-1]])


def _runs_from(marks: Tensor, openers: Tensor) -> Tensor:
    """The runs of marked rows, each from its first row that is among `openers`."""
    rows = torch.arange(len(marks))
    opened, broken = (torch.where(where, rows, -1).cummax(0).values for where in (marks & openers, ~marks))
    return opened > broken


def _all_zero(matrix: Tensor) -> Tensor:
    return torch.cat([(matrix[rows] == 0).all(1) for rows in chunks(matrix)])


def _same_as_previous(matrix: Tensor) -> Tensor:
    same = [(matrix[1:][rows] == matrix[rows]).all(1) for rows in chunks(matrix[1:])]
    return torch.cat([torch.zeros(1, dtype=torch.bool), *same])


def _share(where: Tensor) -> float:
    return int(where.count_nonzero()) / max(len(where), 1)
