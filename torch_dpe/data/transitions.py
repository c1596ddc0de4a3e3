"""Episodes laid out for one estimand: the form that nuisances and scores work on."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from ..errors import InputError
from .dataset import Dataset


@dataclass(frozen=True)
class Estimand:
    """The expected sum of `horizon` rewards (all of them if None), discounted by `gamma`."""

    gamma: float
    horizon: int | None

    @staticmethod
    def of(data: Dataset, gamma: float | None, horizon: int | None) -> Estimand:
        longest = int(data.lengths.max())
        if gamma is not None and not (isinstance(gamma, numbers.Real) and 0 <= gamma <= 1):
            raise InputError(f"gamma is {gamma!r}. Give a discount from 0 to 1, such as 0.99.")
        if horizon is not None and not (isinstance(horizon, numbers.Integral) and horizon >= 1):
            raise InputError(f"horizon is {horizon!r}. Give a whole number of steps, 1 or more.")
        if horizon is not None and horizon > longest and data.timeouts.any():
            raise InputError(
                f"horizon is {horizon}, but the longest logged episode has {longest} steps. "
                f"Give a horizon of {longest} or less, or only gamma for the infinite discounted sum."
            )
        gamma = 1.0 if gamma is None else float(gamma)
        if horizon is None and gamma < 1:
            return Estimand(gamma, None)
        return Estimand(gamma, longest if horizon is None else int(horizon))

    def goes_on(self, steps: Tensor) -> Tensor:
        """Whether the horizon leaves room for a step after each of `steps`."""
        return steps + 1 < (self.horizon or torch.inf)

    def after(self, steps: Tensor) -> Tensor:
        """The next step, or the same one at the horizon's last."""
        return steps + self.goes_on(steps)

    def remaining(self, steps: Tensor) -> Tensor:
        """Σ γ^k over the steps that are left at each of `steps`."""
        left = torch.full_like(steps, torch.inf, dtype=torch.float64) if self.horizon is None else self.horizon - steps
        return left.double() if self.gamma == 1 else (1 - self.gamma ** left.double()) / (1 - self.gamma)


@dataclass(frozen=True)
class Transitions:
    """Whole episodes in which each row's successor is the next row.

    A logged successor that no transition starts from gets a row of its own. Such rows are not `usable`, nor is
    a last step whose successor is needed and was not logged.
    """

    observations: Tensor  # [N, S]
    steps: Tensor  # [N], from 0
    actions: Tensor  # [N, A], as logged
    rewards: Tensor  # [N]
    discounts: Tensor  # [N] float64: γ, or 0 where nothing follows
    usable: Tensor  # [N] bool
    episodes: Tensor  # [N], the episode's number in the data set
    log_probs: Tensor  # [N], zeros if none were logged

    @staticmethod
    def of(data: Dataset, episodes: Tensor, estimand: Estimand, device: torch.device) -> Transitions:
        rows, steps = data.rows_of(episodes)
        owner = episodes.repeat_interleave(data.offsets[episodes + 1] - data.offsets[episodes])
        horizon = estimand.horizon or torch.inf
        rows, steps, owner = (x[steps < horizon] for x in (rows, steps, owner))
        observations, successors, cut = data.observations[rows], data.successors_of(rows), data.timeouts[rows]
        continues = ~data.terminals[rows] & estimand.goes_on(steps)
        usable = ~(continues & cut & ~data.final_known[owner])
        apart = continues & usable & (cut | (successors != observations.roll(-1, 0)).any(-1))

        source = torch.arange(len(rows)).repeat_interleave(1 + apart)
        extra = source.diff(prepend=source.new_tensor([-1])) == 0
        usable = usable[source] & ~extra
        columns = (
            torch.where(extra[:, None], successors[source], observations[source]),
            steps[source] + extra,
            data.actions[rows[source]],
            data.rewards[rows[source]],
            estimand.gamma * (continues[source] & usable).double(),
            usable,
            owner[source],
            data.rewards.new_zeros(len(source)) if data.log_probs is None else data.log_probs[rows[source]],
        )
        return Transitions(*(column.to(device) for column in columns))

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, rows: Tensor | slice) -> Transitions:
        """The given rows. Successors stay right as long as they are whole episodes."""
        return Transitions(*(getattr(self, column.name)[rows] for column in fields(self)))

    @property
    def first(self) -> Tensor:
        return self.steps == 0

    def reward_range(self, estimand: Estimand) -> Tensor:
        """The least and the most that one step can add, [2]. If episodes end early, a step can also add nothing."""
        rewards = self.rewards[self.usable]
        ends = self.usable & (self.discounts == 0) & estimand.goes_on(self.steps)
        return torch.stack((torch.cat([rewards, rewards.new_zeros(1)]) if ends.any() else rewards).aminmax())

    def returns_to_go(self) -> Tensor:
        """The logged discounted sum of rewards from each row on, by a doubling scan."""
        returns, discounts = self.rewards.double() * self.usable, self.discounts
        shift = 1
        while discounts.any():
            returns, discounts = returns + discounts * returns.roll(-shift), discounts * discounts.roll(-shift)
            shift *= 2
        return returns


def following(x: Tensor) -> Tensor:
    """x at each row's successor. Only rows with a non-zero discount have one."""
    return x.roll(-1, 0)
