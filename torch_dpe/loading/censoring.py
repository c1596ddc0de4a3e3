"""Episodes that were lost before their outcome, kept as far as they were seen."""

from dataclasses import replace

import torch
from torch import Tensor

from ..data.dataset import Dataset, columns_at
from ..errors import InputError
from ..io.log import counted


def censored(data: Dataset, lost: Tensor, actions: Tensor) -> Dataset:
    """`lost` [episodes] marks those whose last row has no outcome. `actions` [episodes, A] are that row's, or NaN."""
    alone = lost & (data.lengths == 1)
    if alone.all():
        raise InputError("Every reward is blank, so there is no outcome to learn from. Check rewards=.")
    note = f"{counted(int(lost.sum()), 'episode')} with a blank last reward count as lost at that row's observation."
    if alone.any():
        note += f" Of these, {int(alone.sum()):,} have no other row, and count only as starts."
        data = replace(_set_aside(data, alone), unfinished_actions=_unless_blank(actions[alone]))
        lost, actions = lost[~alone], actions[~alone]
    data = replace(data, notes=(*data.notes, note))
    if not lost.any():
        return data
    blanks = data.offsets[1:][lost] - 1
    timeouts, successors = data.timeouts.index_fill(0, blanks - 1, True), data.next_observations
    steps = torch.ones_like(timeouts).index_fill(0, blanks, False).nonzero()[:, 0]
    taken = _unless_blank(torch.full_like(data.actions, torch.nan).index_copy(0, blanks - 1, actions[lost]))
    columns = columns_at(replace(data, timeouts=timeouts, successors=successors, lost_actions=taken), steps)
    return replace(data, **columns, has_final=data.final_known | lost)


def _unless_blank(actions: Tensor) -> Tensor | None:
    return None if actions.isnan().all() else actions


def _set_aside(data: Dataset, alone: Tensor) -> Dataset:
    """Each start goes with a random episode, of its own group if it can, so that any part has its share of them."""
    count, generator = int(alone.sum()), torch.Generator().manual_seed(0xC3A5C85C)  # no seed that `split` will get
    order = torch.randperm(data.num_episodes - count, generator=generator)
    hosts = order[torch.arange(count) % len(order)]
    if data.groups is not None:
        groups, by_group = data.groups[~alone].sort(stable=True)
        first, stop = (torch.searchsorted(groups, data.groups[alone], right=right) for right in (False, True))
        drawn = first + (torch.rand(count, generator=generator, dtype=torch.float64) * (stop - first)).long()
        hosts = torch.where(stop > first, by_group[drawn % len(order)], hosts)
    return replace(
        data.select((~alone).nonzero()[:, 0]),
        unfinished_starts=data.observations[data.offsets[:-1][alone]],
        unfinished_weights=None if data.weights is None else data.weights[alone],
        unfinished_hosts=hosts,
    )
