"""What the logs show of each observation's nature, so that roll-outs keep to the states that can occur."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..settings import thresholds


def are_levels(values: Tensor, rows: int) -> bool:
    """Whether a column's distinct `values` are few, for so many rows."""
    return 1 < len(values) <= min(thresholds.MOST_LEVELS, rows / 10)


def level_table(levels: list[Tensor]) -> Tensor:
    """Some columns' levels, [D, L]. A shorter list repeats its last."""
    width = max(map(len, levels))
    return torch.stack([torch.cat([x, x[-1:].expand(width - len(x))]) for x in levels])


@dataclass(frozen=True)
class Columns:
    sources: Tensor  # [S]: the input that each column copies at every step, or else the column itself
    smooth: Tensor  # [C]: the columns that are neither copied, constant nor discrete
    discrete: Tensor  # [D]: the columns that move between a few levels
    levels: Tensor  # [D, L], rising; a shorter list repeats its last
    piles: Tensor  # [2, S] bool: whether the states pile up on the column's least and greatest value

    @staticmethod
    def of(inputs: Tensor, successors: Tensor) -> Columns:
        """From the observations and actions, `inputs` [N, S + A], and their `successors` [N, S]."""
        sources, smooth, levels = [], [], {}
        for j, column in enumerate(successors.T):
            alike = (inputs[:64] == column[:64, None]).all(0).nonzero()[:, 0].tolist()
            copied = [i for i in alike if torch.equal(inputs[:, i], column)]
            sources.append(copied[0] if copied and j not in copied else j)
            values = torch.cat([column, inputs[:, j]]).unique()
            if not copied and are_levels(values, len(column)):
                levels[j] = values
            elif not copied and len(values) > 1:
                smooth.append(j)
        table = level_table(list(levels.values())) if levels else successors.new_zeros(0, 2)
        extremes = torch.stack(successors.aminmax(dim=0))
        near = (successors - extremes[:, None]).abs() <= thresholds.PILE_DEPTH * extremes.diff(dim=0)
        piles = near.double().mean(1) >= 2 * thresholds.PILE_DEPTH
        numbers = partial(torch.tensor, dtype=torch.int64, device=inputs.device)
        return Columns(numbers(sources), numbers(smooth), numbers(list(levels)), table, piles)

    @property
    def binary(self) -> Tensor:
        """Which of the discrete columns have two levels, [D]."""
        return self.levels[:, 1] == self.levels[:, -1]

    @property
    def coarse(self) -> Tensor:
        """Which of them have so few levels that a network cannot learn its slope along them, [D]."""
        return (self.levels.diff() > 0).sum(1) < thresholds.FEW_LEVELS

    def between(self, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each discrete entry [..., D], the levels on either side, and how far it lies toward the upper one."""
        x = states[..., self.discrete].clamp(self.levels[:, 0], self.levels[:, -1])
        above = (self.levels < x[..., None]).sum(-1).clamp(min=1)
        columns = torch.arange(len(self.discrete), device=x.device)
        low, high = self.levels[columns, above - 1], self.levels[columns, above]
        return low, high, (x - low) / (high - low)

    def snap(self, states: Tensor, uniform: Tensor) -> Tensor:
        """Round the discrete entries up or down by `uniform` [..., D], which keeps their mean and its slope."""
        if not len(self.discrete):
            return states
        low, high, share = self.between(states.detach())
        smooth = states[..., self.discrete]
        return states.index_copy(-1, self.discrete, high.where(uniform < share, low) + (smooth - smooth.detach()))
