"""The rows that a check looks at. Their number is bounded, so a large log costs no more than a small one."""

import torch
from torch import Tensor

from ..data.dataset import Dataset

ROWS = 5_000
FEWEST = 200  # rows, below which no regression is tried
NARROW = 8  # columns, up to which a curved function of them is easy to fit
WIDEST = 128  # columns, past which none is


def sample(data: Dataset, *, before: int = 0, after: int = 0) -> tuple[Tensor, Tensor]:
    """Rows with at least so many others before and after them in their episode, and their time steps."""
    generator = torch.Generator().manual_seed(0)
    large = len(data) > 10 * ROWS
    rows = torch.randint(len(data), (10 * ROWS,), generator=generator).unique() if large else torch.arange(len(data))
    width = data.observations.shape[1] + data.actions.shape[1]
    most = ROWS if width <= NARROW else max(ROWS // 2, 10 * width)
    episodes = torch.searchsorted(data.offsets, rows, right=True) - 1
    steps = rows - data.offsets[episodes]
    fit = ((steps >= before) & (rows + after < data.offsets[episodes + 1])).nonzero()[:, 0]
    fit = fit[torch.randperm(len(fit), generator=generator)[:most]].sort().values
    return rows[fit], steps[fit]


def named_steps(data: Dataset) -> bool:
    """Whether a table gave each row's episode and time, so that neither needs guessing from the numbers."""
    steps = data.metadata.get("step_columns", {})
    return bool(steps.get("episode") and steps.get("time"))


def enough(data: Dataset, rows: Tensor) -> bool:
    """Whether these rows can bear a regression on an observation and an action."""
    width = data.observations.shape[1] + data.actions.shape[1]
    return width <= WIDEST and len(rows) >= max(FEWEST, 10 * width)
