"""How hard to try: the sizes that follow the amount of data, and the user's `effort`."""

import math
from dataclasses import dataclass, replace
from typing import Any

from . import budgets, thresholds

_LARGE = 25_000  # rows, from which one wide network for all the outputs does better than small ones for each


def _between(low: float, value: float, high: float) -> int:
    return int(min(max(low, value), high))


def training_folds(rows: int) -> int:
    """On small logs, each fold's model needs more than half of the rows."""
    return 2 if rows >= _LARGE else 3


@dataclass(frozen=True)
class Effort:
    scale: float
    rows: int
    span: float  # the effective horizon, in steps
    horizon: int | None
    inputs: int  # the columns of a state and an action

    def times(self, factor: float) -> "Effort":
        return replace(self, scale=self.scale * factor)

    def steps(self, usual: float) -> int:
        return math.ceil(self.scale * usual)

    @property
    def large(self) -> bool:
        return self.rows >= _LARGE

    @property
    def width(self) -> int:
        """More rows repay more units, as far as there are inputs to use them on."""
        by_rows, by_inputs = _between(5, round(self.rows**0.5 / 32), 8), max(3, math.ceil(self.inputs / 2))
        return 16 * min(by_rows, by_inputs) if self.large else 32

    @property
    def batch_size(self) -> int:
        return _between(256, self.rows / 48, 512)

    @property
    def model_steps(self) -> int:
        """No interval sees all of a half-trained wide model's error, so it gives up its steps slowly."""
        if self.large:
            return math.ceil(max(self.scale, self.scale**0.5) * _between(500, self.rows / 100, 1400))
        return self.steps(300)

    @property
    def behavior_steps(self) -> int:
        return self.steps(300)

    @property
    def ratio_steps(self) -> int:
        return self.steps(60)

    def q_steps(self, model: bool) -> int:
        """Without a model's roll-outs, a target carries the value back by only one step."""
        if model:
            return self.steps(_between(300 if self.large else 130, min(3 * self.span, 30 * self.span**0.5), 3000))
        return self.steps(_between(max(600, 40 * self.span), 20 * self.rows / self.batch_size, 20_000))

    @property
    def refit_steps(self) -> int:
        return self.steps(_between(100 if self.large else 30, self.span, 100))

    def lessons(self, draws: int) -> tuple[int, int]:
        """The length of the roll-outs that teach q, and how many give a step for every two of its `draws`."""
        length = min(32, math.ceil(8 + self.span / 2), self.horizon or 32)
        return length, _between(budgets.SLOPE_ROLLOUTS, draws / 2 / length, 8192)

    def rollouts(self, length: int, part: int) -> int:
        """How many start from the episodes' starts, in each fold, to be held against a `part` of so many rows."""
        steps = self.scale * _between(10_000, 2 * min(self.rows, part), 60_000)
        return _between(budgets.FEWEST_ROLLOUTS, steps / length, budgets.MOST_ROLLOUTS)

    @property
    def draws(self) -> int:
        """Of the model, for each half of a row's expected δ."""
        return _between(1, self.scale * 60_000 / self.rows, 5)

    @property
    def cells(self) -> int:
        return _between(4, self.rows / 36 / min(self.horizon or 1, 32), 64)

    def of_training(self, limited: bool, unit: float) -> dict[str, Any]:
        """The actor's settings that were left open. Long episodes take it further; large logs repay a larger one.

        Its own steps are cheap, so a low effort saves on the refits alone. Many rounds each need fewer rows, unless
        costs are `limited`, since their margins are measured on those rows. A report on them needs enough episodes or
        groups, of which each has `unit` rows.
        """
        long, root = self.span > (45 if self.horizon else 15), self.scale**0.5
        rows = budgets.REFIT_ROWS * (1 if limited else root / 3 if long else root)
        return {
            "hidden": (128, 128) if long or self.large else (64, 64),
            "clone_steps": math.ceil(500 * root),
            "rounds": max(2, round((16 if long else 8 if self.large else 5) * root)),
            "steps": math.ceil(40 * max(root, 1)),
            "refit_rows": math.ceil(max(rows, 1.5 * thresholds.FEWEST_EPISODES * unit)),
            "batch_size": 512 if long or self.large else 256,
        }
