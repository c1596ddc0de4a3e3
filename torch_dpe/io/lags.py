"""Observations widened by those before them.

A row is the current observation, then the observation and action of one step earlier, then those of two steps
earlier, and so on. Before an episode's first step, the first observation repeats and the actions are zero.
"""

import torch
from torch import Tensor


def earlier(observations: Tensor, actions: Tensor, rows: Tensor, steps: Tensor, lag: int) -> tuple[Tensor, Tensor]:
    """The observation and action `lag` steps before each of `rows`, whose time steps are `steps`."""
    source = rows - steps.clamp(max=lag)
    return observations[source], torch.where((steps >= lag)[:, None], actions[source], 0)


def widen(observations: Tensor, actions: Tensor, steps: Tensor, history: int) -> Tensor:
    """For rows that hold episodes end to end."""
    rows = torch.arange(len(steps))
    past = [part for lag in range(1, history + 1) for part in earlier(observations, actions, rows, steps, lag)]
    return torch.cat([observations, *past], 1)


def advance(widened: Tensor, actions: Tensor, successors: Tensor) -> Tensor:
    """The widened observations one step later, from the actions taken and the plain successors."""
    width = successors.shape[1]
    return torch.cat([successors, widened[:, :width], actions, widened[:, width:]], 1)[:, : widened.shape[1]]
