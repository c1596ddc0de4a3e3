"""Rows that do not follow one another as their episodes say, or that do where no episode says so."""

import torch
from torch import Tensor

from ..data.dataset import Dataset
from ..data.endings import jumps
from ..io.findings import Finding
from ..io.log import counted
from .regression import Regression, standardised
from .sampling import ROWS, enough, named_steps, sample
from .stray_rows import scales

_IN_ORDER = "Give the rows in their logged order, or name their ids and steps with episode= and time=."


def order_findings(data: Dataset) -> list[Finding]:
    if len(data) < 1.1 * data.num_episodes:
        finding = _loose_steps(data) or _stream(data)
    else:
        finding = _breaks(data, data.successors) if data.successors is not None else _unrelated_rows(data)
    return [finding] if finding else []


def _loose_steps(data: Dataset) -> Finding | None:
    if data.num_episodes < 2 or int(data.timeouts.count_nonzero()) <= 0.5 * data.num_episodes:
        return None
    if data.successors is not None and not jumps(data.observations, data.successors).any():
        return None
    text = (
        "Nearly every episode is one step cut short, as when transitions are shuffled, so every logged state counts "
        f"as a start. {_IN_ORDER}"
    )
    return Finding(text, "order", steps=1, within="warn", longest=2 if _go_on_elsewhere(data) else 1)


def _go_on_elsewhere(data: Dataset) -> bool:
    """Whether many successors are other rows' observations, which shows that the real episodes were longer."""
    if data.successors is None:
        return False
    states, successors = (x[:, :4].double() for x in (data.observations, data.successors[:ROWS]))
    mix = torch.tensor([1, 2**0.5, 3**0.5, 5**0.5]).to(states)[: states.shape[1]]
    states, successors = (states * mix).sum(1), (successors * mix).sum(1)
    if len(successors.unique()) < 0.9 * len(successors):  # a few levels would match by chance
        return False
    return bool((torch.isin(successors, states) & (successors != states[:ROWS])).double().mean() > 0.25)


def _stream(data: Dataset) -> Finding | None:
    """One-step episodes, each of which starts where the one before left off."""
    rows = torch.arange(min(len(data) - 1, ROWS))
    if len(rows) < 20:
        return None
    here, following = data.observations[rows], data.observations[rows + 1]
    linked = False
    if data.successors is not None:
        moved = (here != following).any(1)
        linked = int((moved & (data.successors[rows] == following).all(1)).sum()) > 0.9 * len(rows)
    if not linked and not enough(data, rows):
        return None
    steered = linked
    if not linked:
        # A column by which the table is sorted follows its neighbour too, and says nothing of time.
        if any(map(_is_sorted, (data.actions[rows], data.rewards[rows, None]))):
            return None
        loose = ~_monotone(here)
        if not loose.any():
            return None
        plain = {"observation": here, "action": data.actions[rows]}
        fit = Regression(following[:, loose], plain)
        steered = bool((fit.errors("observation").gain(fit.errors(*plain)) > 0.02).any())
        if not steered and not (fit.errors().gain(fit.errors("observation")) > 0.2).any():
            return None
    how = "each action moves the next row's observation" if steered else "each row's observation follows the last one's"
    text = (
        f"Each row is read as an episode of one step, but {how}. If the rows are one unbroken log, give "
        "continuing=True; if they are several, name their ids with episode=. If they only share a site, give groups=."
    )
    return Finding(text, "stream", steps=1, within="warn") if steered else _drift(data, text, here, following)


def _drift(data: Dataset, text: str, here: Tensor, following: Tensor) -> Finding | None:
    """Rows of one site repeat its own columns exactly, where a process in time moves them."""
    moving = ((here != following).float().mean(0) > 0.5) & ~_monotone(here)
    if data.groups is not None or not (_correlations(here, following)[moving] > 0.45).any():
        return None
    return Finding(text, "stream", steps=1)


def _breaks(data: Dataset, successors: Tensor) -> Finding | None:
    inside = ~data.terminals & ~data.timeouts
    rows = (jumps(data.observations, successors) & inside).nonzero()[:, 0]
    if len(rows) == 0 or not (jumps(data.observations, successors, 0.02 * scales(data)) & inside).any():
        return None  # at most they were rounded differently
    text = (
        f"In {counted(len(rows), 'row')}, from row {int(rows[0])}, the next observation is not the next row's. An end "
        f"flag may be missing, or the rows may be shuffled. {_IN_ORDER}"
    )
    return Finding(text, "order", beyond="unreliable" if len(rows) > 0.05 * data.num_episodes else "warn")


def _unrelated_rows(data: Dataset) -> Finding | None:
    """Without successors, rows out of order show only in that none depends on the one before."""
    rows, _ = sample(data, after=1)
    if named_steps(data) or not enough(data, rows):
        return None
    observations = data.observations
    # Short episodes that start alike repeat at their own length too.
    if (stride := _stride(observations[:ROWS])) is not None and stride < data.lengths.max():
        text = (
            f"Each row follows on from the one {stride} rows before it, as when the steps of {stride} environments "
            "take turns. Name each row's episode with episode=, or stack the arrays as [environments, steps, ...]."
        )
        return Finding(text, "order")
    # Shuffling scatters the end flags too, so that the lengths are as random as can be.
    lengths = data.lengths.double()
    if len(lengths) < 20 or lengths.std() < 0.7 * (lengths.mean() * (lengths.mean() - 1)).sqrt():
        return None
    if int((lengths == lengths.max()).sum()) > max(3, 0.02 * len(lengths)):
        return None
    fit = Regression(observations[rows + 1], {"row": torch.cat([observations[rows], data.actions[rows]], 1)})
    if (fit.errors("row").share < 0.99).any():
        return None
    text = f"No observation depends on the row before it, and episodes end at random, as in shuffled rows. {_IN_ORDER}"
    return Finding(text, "order", longest=int(lengths.max()))


def _stride(observations: Tensor) -> int | None:
    """The least distance at which rows are much more alike than neighbours are, as are those at twice that."""
    x = standardised(observations[:, :32]).float()
    most = min(64, len(x) // 20)
    gaps = torch.stack([(x[lag:] - x[:-lag]).square().mean() for lag in range(1, most + 1)])
    stride = int(gaps.argmin()) + 1
    # A cycle, such as a day's, also comes back to itself, but it does so gradually.
    others = gaps[: stride - 1]
    flat = stride > 1 and others.min() > 0.8 * others.max() and gaps[stride - 1] < 0.7 * others.min()
    return stride if flat and 2 * stride <= most and gaps[2 * stride - 1] > 1.1 * gaps[stride - 1] else None


def _monotone(columns: Tensor) -> Tensor:
    steps = columns.diff(dim=0)
    return (steps >= 0).all(0) | (steps <= 0).all(0)


def _is_sorted(columns: Tensor) -> bool:
    return bool((_monotone(columns) & (columns[0] != columns[-1])).any())


def _correlations(one: Tensor, other: Tensor) -> Tensor:
    return (standardised(one) * standardised(other)).mean(0)
