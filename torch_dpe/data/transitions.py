"""Episodes laid out for one estimand: the form that nuisances and scores work on."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from ..errors import InputError
from ..settings import budgets, thresholds
from .dataset import Dataset


@dataclass(frozen=True)
class Estimand:
    """The expected sum of `horizon` rewards (all of them if None), discounted by `gamma`."""

    gamma: float
    horizon: int | None

    @staticmethod
    def of(data: Dataset, gamma: float | Estimand | None, horizon: int | None) -> Estimand:
        """One that was settled already, on more episodes than these, stays as it is."""
        if isinstance(gamma, Estimand):
            return gamma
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
        if horizon is None and gamma < 1 and not _fixed_length(data):
            return Estimand(gamma, None)
        return Estimand(gamma, longest if horizon is None else int(horizon))

    def in_words(self) -> str:
        if self.horizon == 1:
            return "the expected reward of one decision"
        span = "with no time limit" if self.horizon is None else f"over {self.horizon:,} steps"
        discount = "" if self.gamma == 1 else f", discounted by {self.gamma:g} a step"
        return f"the expected sum of rewards {span}{discount}"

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


def _fixed_length(data: Dataset) -> bool:
    """Whether episodes end by the clock. An infinite sum would take that for a hazard at every step."""
    lengths, (fewest, times) = data.lengths, thresholds.FIXED_LENGTH
    longest, ended = lengths == lengths.max(), data.terminals[data.offsets[1:] - 1]
    sooner = int((lengths == lengths.max() - 1).sum())
    return bool(ended[longest].all()) and int(longest.sum()) >= max(fewest, times * sooner)


@dataclass(frozen=True)
class Transitions:
    """Whole episodes in which each row's successor is the next row.

    A logged successor that no transition starts from gets a row of its own. Such rows are not `usable`, nor is
    a last step whose successor is needed and was not logged. If other episodes end, leaving such a step out would
    overstate the chance of an ending, so the most similar step that went on is counted in its place.
    """

    observations: Tensor  # [N, S]
    steps: Tensor  # [N], from 0
    actions: Tensor  # [N, A], as logged
    rewards: Tensor  # [N]
    discounts: Tensor  # [N] float64: γ, or 0 where nothing follows
    usable: Tensor  # [N] bool
    episodes: Tensor  # [N], the episode's number in the data set
    log_probs: Tensor  # [N], zeros if none were logged
    joins: Tensor  # [N] bool: a row of its own for a successor, after which the episode goes on
    costs: Tensor  # [N, C]
    weights: Tensor  # [N] float64: how much the row's episode counts, where the mean is 1
    acted: Tensor  # [N] bool: the action is the logged one, even if its outcome is unknown, and no stand-in

    @staticmethod
    def of(data: Dataset, episodes: Tensor, estimand: Estimand, device: torch.device) -> Transitions:
        rows, steps = data.rows_of(episodes)
        owner = episodes.repeat_interleave(data.offsets[episodes + 1] - data.offsets[episodes])
        horizon = estimand.horizon or torch.inf
        rows, steps, owner = (x[steps < horizon] for x in (rows, steps, owner))
        observations, successors, cut = data.observations[rows], data.successors_of(rows), data.timeouts[rows]
        continues = ~data.terminals[rows] & estimand.goes_on(steps)
        usable = ~(continues & cut & ~data.final_known[owner]) & (owner < finished(data))
        differs = (successors - observations.roll(-1, 0)).abs() > thresholds.EXACT * observations.std(0, correction=0)
        apart = continues & usable & (cut | differs.any(-1))

        source = torch.arange(len(rows)).repeat_interleave(1 + apart)
        extra = source.diff(prepend=source.new_tensor([-1])) == 0
        usable = usable[source] & ~extra
        actions, acted = data.actions[rows[source]], ~extra & (owner[source] < finished(data))
        if data.lost_actions is not None:
            taken = data.lost_actions[rows[source]]
            known = ~acted & taken.isfinite().all(1)
            actions, acted = taken.where(known[:, None], actions), acted | known
        columns = (
            torch.where(extra[:, None], successors[source], observations[source]),
            steps[source] + extra,
            actions,
            data.rewards[rows[source]],
            estimand.gamma * (continues[source] & usable).double(),
            usable,
            owner[source],
            data.rewards.new_zeros(len(source)) if data.log_probs is None else data.log_probs[rows[source]],
            extra & ~cut[source],
            data.rewards.new_zeros(len(source), 0) if data.costs is None else data.costs[rows[source]],
            episode_weights(data)[owner[source]],
            acted,
        )
        return Transitions(*(column.to(device) for column in columns))._with_stand_ins(extra.to(device), estimand)

    def _with_stand_ins(self, extra: Tensor, estimand: Estimand) -> Transitions:
        censored = (~self.usable & ~extra & (self.steps > 0)).nonzero()[:, 0]
        going = (self.discounts > 0).nonzero()[:, 0]
        ended = self.endings(estimand)
        if not (len(censored) and len(going) and ended.any()):
            return self
        points = torch.cat([self.observations, self.actions, self.rewards[:, None]], 1).double()
        points = (points - points.mean(0)) / points.std(0).clamp(min=1e-30)
        going = going[:: -(-len(going) // budgets.REFERENCE_ROWS)]
        donors = torch.cat([going[torch.cdist(x, points[going]).argmin(1)] for x in points[censored].split(1024)])
        added = self[torch.stack([donors, donors + 1], 1).flatten()]
        real, after = torch.arange(len(added), device=donors.device) % 2 == 0, censored.repeat_interleave(2)
        added = replace(
            added,
            steps=self.steps[after] + ~real,
            discounts=added.discounts * real,
            usable=real,
            acted=real,
            episodes=self.episodes[after],
            joins=torch.zeros_like(real),
            weights=self.weights[after],
        )
        return Transitions.join([self, added])[
            torch.cat([torch.arange(len(self)).to(after), after]).argsort(stable=True)
        ]

    @staticmethod
    def join(parts: Sequence[Transitions]) -> Transitions:
        return Transitions(*(torch.cat([getattr(x, column.name) for x in parts]) for column in fields(Transitions)))

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, rows: Tensor | slice) -> Transitions:
        """The given rows. Successors stay right as long as they are whole episodes."""
        return Transitions(*(getattr(self, column.name)[rows] for column in fields(self)))

    @property
    def first(self) -> Tensor:
        return self.steps == 0

    def endings(self, estimand: Estimand) -> Tensor:
        """Which rows really end their episodes, before the horizon would."""
        return self.usable & (self.discounts == 0) & estimand.goes_on(self.steps)

    @property
    def outcomes(self) -> Tensor:
        """The reward and then the costs, [N, O]."""
        return torch.cat([self.rewards[:, None], self.costs], 1)

    @property
    def mass(self) -> Tensor:
        """How much each row counts, [N]."""
        return self.weights * self.usable

    def outcome_range(self, estimand: Estimand) -> Tensor:
        """The least and the most that one step can add, [2, O]. If episodes end early, a step can also add nothing."""
        low, high = self.outcomes[self.usable].aminmax(dim=0)
        return torch.stack([low.clamp(max=0), high.clamp(min=0)] if self.endings(estimand).any() else [low, high])

    def level(self, estimand: Estimand) -> Tensor:
        """What every step earns whatever is done, [O]: the mean outcome, unless episodes can end early."""
        return self.outcomes[self.usable].double().mean(0) * ~self.endings(estimand).any()

    @property
    def uniform(self) -> Tensor:
        """A number in [0, 1) from each row's place in the logs: the same whichever worker or part the row falls to."""
        return spread_evenly(self.episodes * 7919 + self.steps)

    def returns_to_go(self) -> Tensor:
        """The logged discounted sum of rewards from each row on."""
        return self.sums_to_go()[:, 0]

    def sums_to_go(self, level: Tensor | float = 0.0) -> Tensor:
        """The same for each outcome less its `level`, [N, O], by a doubling scan."""
        sums = (self.outcomes.double() - level) * self.usable[:, None]
        discounts = (self.discounts + self.joins)[:, None]
        shift = 1
        while discounts.any():
            sums, discounts = sums + discounts * sums.roll(-shift, 0), discounts * discounts.roll(-shift, 0)
            shift *= 2
        return sums


def finished(data: Dataset) -> int:
    """How many episodes have an outcome. Any after them are starts alone."""
    return data.metadata.get("finished", data.num_episodes)


def episode_weights(data: Dataset) -> Tensor:
    weights = torch.ones(data.num_episodes, dtype=torch.float64) if data.weights is None else data.weights.double()
    return weights / weights.mean()


def spread_evenly(numbers: Tensor) -> Tensor:
    """Whole numbers to [0, 1), so that any run of them covers it evenly."""
    return (numbers.double() * (5**0.5 - 1) / 2).frac()


def following(x: Tensor) -> Tensor:
    """x at each row's successor. Only rows with a non-zero discount have one."""
    return x.roll(-1, 0)
