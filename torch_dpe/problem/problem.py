"""The first step of an estimate: what is asked, of which rows, in which folds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..data.dataset import Dataset
from ..data.transitions import Estimand, Transitions
from ..errors import InputError
from ..kernels import SHAPES, Kernel, Support
from ..networks.sampling import seeded
from ..policies.wrapping import Policy
from ..scores import Estimator
from ..workers import Workers
from .options import Options
from .pool import Pool
from .support import find_support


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

    @staticmethod
    def of(data: Dataset, options: Options, like: Any = None, *, gradient: bool = False) -> Problem:
        """`like` is a policy, whose device is the default."""
        check_data(data, options.folds)
        workers = Workers.of(options.distributed)
        estimand = Estimand.of(data, options.gamma, options.horizon)
        name, estimator = options.resolve(gradient=gradient)
        device = _device(options.device, like)
        order = torch.randperm(data.num_episodes, generator=seeded(options.seed, "folds"))
        fold = torch.empty_like(order).index_copy(0, order, torch.arange(len(order)) % options.folds)
        first, *beyond = _parts(data, order, estimand, options)
        rows = Transitions.of(data, first, estimand, device)
        support = find_support(rows.actions[rows.usable], data.action_bounds)
        pool = Pool(rows, fold.to(device)[rows.episodes], options.folds, estimand, support, workers, options.seed)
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

    @property
    def episodes(self) -> Tensor:
        """The numbers of all the episodes that are scored."""
        return torch.cat([self.rows.episodes[self.rows.first].cpu(), *self.beyond]).sort().values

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

    def beyond_pool(self, k: int) -> Iterator[Transitions]:
        """This worker's share of the episodes that fold k holds out and the pool lacks."""
        for part in self.beyond:
            episodes = part[(self.fold[part] == k) & self.mine(part)]
            if len(episodes):
                yield self.rows_of(episodes)

    def starts(self, rows: Transitions) -> Tensor:
        """Each row's mass of starts, one an episode: on its first row, or with a short reach spread over all."""
        if self.reach == 1:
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
    if data.num_episodes < max(folds, 2):
        raise InputError(
            f"The data have {data.num_episodes} episodes, too few for folds={folds}. Log more episodes "
            "or lower folds (2 at least). If episodes run together, mark their ends in terminals or timeouts."
        )


def _lengths(data: Dataset, estimand: Estimand) -> Tensor:
    return data.lengths.clamp(max=estimand.horizon or len(data))


def _parts(data: Dataset, order: Tensor, estimand: Estimand, options: Options) -> tuple[Tensor, ...]:
    """Episodes in parts of about `max_rows` rows, the first with every fold in it."""
    lengths = _lengths(data, estimand)[order]
    part = (lengths.cumsum(0) - lengths) // options.max_rows
    part[: 2 * options.folds] = 0
    return order.split(part.unique_consecutive(return_counts=True)[1].tolist())


def _device(name: torch.device | str | None, like: Any) -> torch.device:
    """The device asked for; otherwise that of the policy's parameters."""
    if name is None:
        parameter = next(iter(like.parameters()), None) if isinstance(like, torch.nn.Module) else None
        return torch.device("cpu") if parameter is None else parameter.device
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"device {name!r} cannot be used here ({error}). Use 'cpu'.") from error
