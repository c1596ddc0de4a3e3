"""The first step of an estimate: what is asked, of which rows, in which folds."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..data.dataset import Dataset, units_of
from ..data.transitions import Estimand, Transitions
from ..errors import InputError
from ..formulas.kernels import SHAPES, Kernel, Support
from ..formulas.scores import Estimator
from ..networks.sampling import seeded
from ..policies.wrapping import Policy
from ..runtime.devices import working_device
from ..runtime.workers import Workers
from .blocks import in_blocks
from .options import Options
from .pool import Pool
from .support import find_support
from .units import by_unit


@dataclass(frozen=True)
class Problem:
    """A data set dealt into folds of whole episodes, and the estimator to apply to it.

    Nuisances are fitted on a pool of about `max_rows` rows. Episodes beyond it are only scored, a part at a time.
    """

    data: Dataset
    options: Options
    name: str  # the estimator's
    estimator: Estimator
    fold: Tensor  # [E], the fold that holds each episode out
    order: Tensor  # [E], the episodes in random order
    pool: Pool
    beyond: tuple[Tensor, ...]  # the episodes that are scored besides the pool's, in parts
    reach: float = 1.0
    fine: bool = False  # whether one fit of the nuisances is to be differentiated
    rough: bool = False  # whether they are refitted often and briefly instead, as in training

    @staticmethod
    def of(
        data: Dataset, options: Options, like: Any = None, *, gradient: bool = False, scored: Tensor | None = None
    ) -> Problem:
        """`like` is a policy, whose device is the default. Episodes that are not `scored` [E] only help the fits."""
        data = in_blocks(data, options.gamma, options.horizon)
        check_data(data, options.folds)
        workers = Workers.of(options.distributed)
        estimand = Estimand.of(data, options.gamma, options.horizon)
        name, estimator = options.resolve(gradient=gradient)
        device = working_device(options.device, like)
        order, fold = _deal(data, options, scored)
        first, *beyond = _parts(data, order, estimand, options)
        rows = Transitions.of(data, first, estimand, device)
        support = find_support(rows.actions[rows.usable], data.action_bounds)
        anywhere = data.continuing and estimand.horizon is None and estimator.weights != "cumulative"
        held_by = fold.to(device)[rows.episodes]
        pool = Pool(rows, held_by, options.folds, estimand, support, workers, options.seed, anywhere)
        if min(map(len, pool.members())) == 0:
            raise InputError(
                "Too few transitions have a known successor to fit anything. "
                "Log next_observations, or mark the episodes' ends in terminals if they are real endings."
            )
        return Problem(data, options, name, estimator, fold, order, pool, tuple(beyond), fine=gradient)

    @property
    def estimand(self) -> Estimand:
        return self.pool.estimand

    @property
    def support(self) -> Support:
        return self.pool.support

    @property
    def workers(self) -> Workers:
        return self.pool.workers

    @property
    def device(self) -> torch.device:
        return self.pool.fold.device

    @property
    def rows(self) -> Transitions:
        return self.pool.rows

    def dealt_again(self, repeat: int) -> Problem:
        """The same problem with other folds, and other seeds for its fits."""
        options = replace(self.options, seed=seeded(self.options.seed, "repeat", repeat).initial_seed())
        return Problem.of(self.data, replace(options, device=self.device), scored=self.fold >= 0)

    @cached_property
    def episodes(self) -> Tensor:
        """The numbers of all the episodes that are scored."""
        episodes = torch.cat([self.rows.episodes.unique().cpu(), *self.beyond]).sort().values
        return episodes[self.fold[episodes] >= 0]

    @cached_property
    def unit(self) -> Tensor:
        """Each episode's independent unit, [E]: its group, or else itself."""
        return units_of(self.data)

    @cached_property
    def units(self) -> int:
        """How many units are scored."""
        return len(self.unit[self.episodes].unique())

    @property
    def unit_folds(self) -> Tensor:
        unit = self.unit[self.episodes].unique(return_inverse=True)[1]
        return unit.new_zeros(self.units).scatter(0, unit, self.fold[self.episodes]).to(self.device)

    def by_unit(self, scores: Tensor) -> Tensor:
        """From all the episodes' scores [E, D], one for each scored unit, with the same mean and the right spread."""
        scores = scores[self.episodes]
        return scores if self.data.groups is None else by_unit(scores.T, self.unit[self.episodes]).T

    def rows_of(self, episodes: Tensor) -> Transitions:
        return Transitions.of(self.data, episodes, self.estimand, self.device)

    def part(self, turn: int, size: int | None = None) -> Problem:
        """The problem on one part of the logs, of about `size` or `max_rows` rows. The turns go through them all."""
        total = int(_lengths(self.data, self.estimand).sum())
        wanted = round(total / min(size or total, self.options.max_rows))
        count = max(1, min(wanted, len(self.order) // (2 * self.options.folds)))  # every part has every fold in it
        if not ((count > 1 or self.beyond) and (turn > 0 or size is not None)):
            return self
        rows = self.rows_of(self.order.tensor_split(count)[turn % count])
        pool = replace(self.pool, rows=rows, fold=self.fold.to(self.device)[rows.episodes])
        return replace(self, pool=pool, beyond=())

    def mine(self, episodes: Tensor) -> Tensor:
        """Which of these episodes fall to this worker."""
        return episodes % self.workers.size == self.workers.rank

    def starts(self, rows: Transitions) -> Tensor:
        """Each row's mass of starts, one an episode: on its first row, or spread over all the rows."""
        if self.reach == 1 and not self.pool.starts_anywhere:
            return rows.first.double()
        return rows.usable.double() * (self.rows.first.sum().double() / self.rows.usable.sum())

    def kernel(self, bandwidth: Tensor) -> Kernel:
        return Kernel(SHAPES[self.options.kernel], bandwidth, self.support)

    def policy(self, source: Any) -> Policy:
        """A user's policy, checked against the logs."""
        policy = Policy(source, self.data.actions.shape[1])
        if policy.time_varying and self.estimand.horizon is None:
            raise InputError("The policy takes the time step, so its value needs a finite horizon. Pass horizon=.")
        expected, found = getattr(policy.function, "columns", None), self.data.columns
        if expected and found and expected != found:
            raise InputError(
                f"The policy was trained on the columns {expected}, but these data have {found}. "
                "Load the table with like= set to the data that it was trained on."
            )
        policy.check(self.rows.observations, self.rows.steps)
        return policy


def check_data(data: Dataset, folds: int) -> None:
    if not isinstance(data, Dataset):
        raise InputError(f"data is a {type(data).__name__}, not a Dataset. Read it with torch_dpe.load first.")
    if data.groups is not None and (groups := int(data.groups.max()) + 1) < max(folds, 2):
        raise InputError(
            f"The data have {groups} groups, too few for folds={folds}. Give finer groups, or fewer folds."
        )
    if data.num_episodes < max(folds, 2):
        raise InputError(
            f"The data have {data.num_episodes} episodes, too few for folds={folds}. Log more episodes "
            "or lower folds (2 at least). If episodes run together, mark their ends in terminals or timeouts. "
            "Load one unbroken log with continuing=True."
        )


def _deal(data: Dataset, options: Options, scored: Tensor | None) -> tuple[Tensor, Tensor]:
    """The episodes in random order, and each one's fold. A group stays in one fold."""
    unit = units_of(data)
    shuffled = torch.randperm(int(unit.max()) + 1, generator=seeded(options.seed, "folds"))
    dealt = shuffled if scored is None else shuffled[torch.isin(shuffled, unit[scored])]
    fold = torch.full_like(shuffled, -1).index_copy(0, dealt, torch.arange(len(dealt)) % options.folds)[unit]
    if data.groups is None and len(dealt) == len(shuffled):
        return shuffled, fold
    # Every stretch of the order should hold each fold in proportion, since it may become a part.
    order = torch.randperm(len(unit), generator=seeded(options.seed, "order"))
    place = torch.zeros(len(order), dtype=torch.float64)
    for members in (fold[order] == k for k in fold.unique()):
        place[members] = torch.arange(int(members.sum()), dtype=torch.float64) / members.sum()
    return order[place.argsort(stable=True)], fold


def _lengths(data: Dataset, estimand: Estimand) -> Tensor:
    return data.lengths.clamp(max=estimand.horizon or len(data))


def _parts(data: Dataset, order: Tensor, estimand: Estimand, options: Options) -> tuple[Tensor, ...]:
    """Episodes in parts of about `max_rows` rows, each with every fold in it."""
    lengths = _lengths(data, estimand)[order]
    return order.tensor_split(
        max(1, min(math.ceil(lengths.sum() / options.max_rows), len(order) // (2 * options.folds)))
    )
