"""The first step of an estimate: what is asked, of which rows, in which folds."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..data.dataset import Dataset, hosts_of, units_of
from ..data.transitions import Estimand, Transitions, episode_weights
from ..errors import InputError
from ..formulas.kernels import SHAPES, Kernel, Support
from ..formulas.scores import Estimator
from ..networks.sampling import seeded
from ..policies.shifts import Shift
from ..policies.wrapping import Policy
from ..runtime.devices import working_device
from ..runtime.workers import Workers
from ..settings.effort import Effort
from .blocks import in_blocks
from .method import Method
from .options import Options
from .pool import Pool
from .support import find_support
from .unfinished import with_unfinished
from .units import by_unit
from .warp import Warp


@dataclass(frozen=True)
class Problem:
    """A data set dealt into folds of whole episodes, what to compute from it, and how hard to try.

    Nuisances are fitted on a pool of about `max_rows` rows. Episodes beyond it are only scored, a part at a time.
    """

    data: Dataset
    options: Options
    method: Method
    effort: Effort
    fold: Tensor  # [E], the fold that holds each episode out
    order: Tensor  # the episodes that take part, in random order
    pool: Pool

    @staticmethod
    def of(
        data: Dataset, options: Options, like: Any = None, *, gradient: bool = False, scored: Tensor | None = None
    ) -> Problem:
        """`like` is a policy, whose device is the default. Episodes that are not `scored` [E] only help the fits."""
        data = in_blocks(data, options.gamma, options.horizon)
        check_data(data, options.folds)
        estimand = Estimand.of(data, options.gamma, options.horizon)
        scored = None if scored is None else torch.cat([scored, scored[hosts_of(data)]])
        data, method = with_unfinished(data), Method.of(options.estimator, options.smoothing, gradient=gradient)
        order, fold = _deal(data, options, scored)
        first = _parts(data, order, estimand, options.max_rows, options.folds)[0]
        rows = Transitions.of(data, first, estimand, working_device(options.device, like))
        fold_of = fold.to(rows.steps.device)[rows.episodes]
        if not all((rows.usable & ((fold_of != k) | (options.folds == 1))).any() for k in range(options.folds)):
            raise InputError(
                "Too few transitions have a known successor to fit anything. "
                "Log next_observations, or mark the episodes' ends in terminals if they are real endings."
            )
        actions = rows.actions[rows.usable]
        support = find_support(actions, data.action_bounds)
        warp = Warp.of(actions, ~torch.logical_or(*support.on_atom(actions)))
        anywhere = data.continuing and estimand.horizon is None and method.estimator.weights != "cumulative"
        workers = Workers.of(options.distributed)
        pool = Pool(rows, fold_of, options.folds, estimand, support, warp, workers, options.seed, anywhere)
        span = float(estimand.remaining(torch.zeros(()))) if pool.sequential else 1.0
        inputs = rows.observations.shape[1] + actions.shape[1]
        effort = Effort(options.effort, len(actions), span, estimand.horizon, inputs)
        return Problem(data, options, method, effort, fold, order, pool)

    @property
    def estimator(self) -> Estimator:
        return self.method.estimator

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

    @cached_property
    def episodes(self) -> Tensor:
        """The numbers of all the episodes that are scored."""
        return self.order[self.fold[self.order] >= 0].sort().values

    @cached_property
    def mass(self) -> float:
        """How much they count together."""
        return float(episode_weights(self.data)[self.episodes].sum())

    @cached_property
    def unit(self) -> Tensor:
        """Each episode's independent unit, [E]: its group, or else itself."""
        return units_of(self.data)

    @cached_property
    def units(self) -> int:
        """How many units are scored."""
        return len(self.unit[self.episodes].unique())

    @cached_property
    def unit_folds(self) -> Tensor:
        unit = self.unit[self.episodes].unique(return_inverse=True)[1]
        return unit.new_zeros(self.units).scatter(0, unit, self.fold[self.episodes]).to(self.device)

    def by_unit(self, totals: Tensor) -> Tensor:
        """From all the episodes' weighted scores [E, D], one for each scored unit, with their mean and its spread."""
        episodes = self.episodes
        return by_unit(totals[episodes].T, self.unit[episodes], episode_weights(self.data)[episodes]).T

    def _pool_of(self, episodes: Tensor) -> Pool:
        rows = Transitions.of(self.data, episodes, self.estimand, self.device)
        return replace(self.pool, rows=rows, fold=self.fold.to(self.device)[rows.episodes])

    def parts(self, size: float = math.inf) -> Iterator[Pool]:
        """This worker's parts of the logs, of at most about `size` rows. Every worker has the first."""
        parts = _parts(self.data, self.order, self.estimand, min(size, self.options.max_rows), self.options.folds)
        yield self.pool if len(parts[0]) == int(self.rows.first.sum()) else self._pool_of(parts[0])
        yield from map(self._pool_of, self.workers.share_out(parts[1:]))

    def part(self, turn: int, size: int | None = None) -> Problem:
        """The problem on one part of the logs, of about `size` or `max_rows` rows. The turns go through them all."""
        total = int(_lengths(self.data, self.estimand)[self.order].sum())
        wanted = max(round(total / (size or total)), math.ceil(total / self.options.max_rows))
        count = max(1, min(wanted, len(self.order) // (2 * self.options.folds)))  # every part has every fold in it
        if count == 1:
            return self
        episodes = self.order.tensor_split(count)[turn % count]
        return replace(self, order=episodes, pool=self._pool_of(episodes))

    def trained_on(self, k: int) -> Problem:
        """The pool's episodes that fold k trains on, to be scored by that fold itself."""
        rows, order = self.rows[self.pool.trains(k)], self.order[self.fold[self.order] != k]
        pool = replace(self.pool, rows=rows, fold=torch.full_like(rows.steps, k), in_sample=True)
        return replace(self, fold=torch.full_like(self.fold, k), order=order, pool=pool)

    def with_folds(self, known: Tensor) -> Problem:
        """The first episodes keep the folds that they had, as far as their groups allow. The rest are dealt in turn."""
        known, folds = known[: len(self.fold)].cpu(), self.options.folds
        if torch.equal(known, self.fold) or known.max() >= folds:
            return self
        fold = torch.full((int(self.unit.max()) + 1,), -1).scatter_reduce(0, self.unit[: len(known)], known, "amax")
        fold[fold < 0] = (len(known) + torch.arange(int((fold < 0).sum()))) % folds
        new = replace(self, fold=fold[self.unit], order=_interleaved(fold[self.unit], self.options.seed))
        return replace(
            new, pool=new._pool_of(_parts(new.data, new.order, self.estimand, self.options.max_rows, folds)[0])
        )

    def starts(self, rows: Transitions) -> Tensor:
        """Each row's mass of starts: an episode's weight, on its first row or spread over all the rows."""
        if self.method.reach == 1 and not self.pool.starts_anywhere:
            return rows.first * rows.weights
        return rows.mass * ((self.rows.first * self.rows.weights).sum() / self.rows.mass.sum())

    def kernel(self, bandwidth: Tensor) -> Kernel:
        return Kernel(SHAPES[self.options.kernel], bandwidth, self.support)

    def policy(self, source: Any, *, shifts: bool = False) -> Policy:
        """A user's policy, checked against the logs. With `shifts` it may be one of those."""
        rows, actions = self.rows, self.data.actions.shape[1]
        if shifts and isinstance(source, Shift):
            if self.estimator.smoothing or "policy" in (self.estimator.q_at, self.estimator.density_at):
                raise InputError("A shift has no one action to smooth or to plug in. Use the estimator mdr, dm or is.")
            policy = source.policy(rows.observations.shape[1], actions)
            policy.check(torch.cat([rows.observations, rows.actions], 1), rows.steps)
            return policy
        policy = Policy(source, actions)
        if policy.time_varying and self.estimand.horizon is None:
            raise InputError("The policy takes the time step, so its value needs a finite horizon. Pass horizon=.")
        expected, found = getattr(policy.function, "columns", None), self.data.columns
        if expected and found and expected != found:
            raise InputError(
                f"The policy was trained on the columns {expected}, but these data have {found}. "
                "Load the table with like= set to the data that it was trained on."
            )
        policy.check(rows.observations, rows.steps)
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
    return _interleaved(fold, options.seed), fold


def _interleaved(fold: Tensor, seed: int) -> Tensor:
    """A random order in which every stretch holds each fold in proportion, since it may become a part."""
    order = torch.randperm(len(fold), generator=seeded(seed, "order"))
    place = torch.zeros(len(order), dtype=torch.float64)
    for members in (fold[order] == k for k in fold.unique()):
        place[members] = torch.arange(int(members.sum()), dtype=torch.float64) / members.sum()
    return order[place.argsort(stable=True)]


def _lengths(data: Dataset, estimand: Estimand) -> Tensor:
    return data.lengths.clamp(max=estimand.horizon or len(data))


def _parts(data: Dataset, order: Tensor, estimand: Estimand, size: float, folds: int) -> tuple[Tensor, ...]:
    """Episodes in parts of at most about `size` rows, each with every fold in it."""
    rows = int(_lengths(data, estimand)[order].sum())
    return order.tensor_split(max(1, min(math.ceil(rows / size), len(order) // (2 * folds))))
