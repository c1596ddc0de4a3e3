"""Cross-fitting: the folds, the work that no policy changes, and the fit of one policy's nuisances."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from .. import scores
from ..data.dataset import Dataset
from ..data.transitions import Estimand, Transitions
from ..errors import InputError
from ..kernels import SHAPES, Kernel
from ..nuisances.behavior import Density, find_support, known_density, noise_scale
from ..nuisances.lookahead import Lookahead
from ..nuisances.neural import Networks
from ..nuisances.protocol import Basis, Pool, QFunction, Ratio, Target, chunked, seeded
from ..policies.wrapping import Policy
from ..scores import Estimator
from ..workers import Workers
from .options import Options


@dataclass(frozen=True)
class Fit:
    """One policy's nuisances, one of each kind for each fold."""

    study: Study
    estimator: Estimator
    target: Target
    reach: float
    actions: Tensor  # τ on the pool's rows
    q: list[Any]  # QFunction, or None if the estimator has no q
    w: list[Any]  # Ratio or Basis, or None if it has no marginal weights
    drift: Tensor | None  # [K], how far a network's values were still moving

    def lookahead(self) -> Lookahead | None:
        neural = self.drift is not None
        return self.study.networks.lookahead(self.target) if neural and _looks_ahead(self.estimator) else None


def _looks_ahead(estimator: Estimator) -> bool:
    """The values of `dm` and `mdr` use the model's own q. The paper's other estimators use the network as it is."""
    return estimator.smoothing == 0 and estimator.q_at == "logged"


def check_data(data: Dataset, folds: int) -> None:
    if not isinstance(data, Dataset):
        raise InputError(f"data is a {type(data).__name__}, not a Dataset. Read it with torch_dpe.load first.")
    if data.num_episodes < max(folds, 2):
        raise InputError(
            f"The data have {data.num_episodes} episodes, too few for folds={folds}. Log more episodes "
            "or lower folds (2 at least). If episodes run together, mark their ends in terminals or timeouts."
        )


class Study:
    """A data set split into folds of whole episodes.

    Nuisances are fitted on a pool of about `max_rows` rows. Episodes beyond it are only scored, a part at a time.
    """

    def __init__(self, data: Dataset, options: Options, like: Any = None, *, fine: bool = False) -> None:
        """Ask for `fine` nuisances if one fit of them is to be differentiated."""
        check_data(data, options.folds)
        self.data, self.options, self.workers, self.fine = data, options, Workers.of(options.distributed), fine
        self.estimand = Estimand.of(data, options.gamma, options.horizon)
        self.settings, self.custom = options.learners()
        self.device = _device(options.device, like)
        order = torch.randperm(data.num_episodes, generator=seeded(options.seed, "folds"))
        self.fold = torch.empty_like(order).index_copy(0, order, torch.arange(len(order)) % options.folds)
        self.order, self.parts = order, self._cut(order)
        rows = self.rows(self.parts[0])
        self.support = find_support(rows.actions[rows.usable], data.action_bounds)
        self.first_pool = self.pool = self._pool(rows)
        if min(map(len, self.pool.members())) == 0:
            raise InputError(
                "Too few transitions have a known successor to fit anything. "
                "Log next_observations, or mark the episodes' ends in terminals if they are real endings."
            )
        self._log_densities: dict[int, Tensor] = {}

    def _cut(self, order: Tensor) -> tuple[Tensor, ...]:
        """Episodes in groups of about `max_rows` rows, the first with every fold in it."""
        lengths = self.data.lengths[order].clamp(max=self.estimand.horizon or len(self.data))
        group = (lengths.cumsum(0) - lengths) // self.options.max_rows
        group[: 2 * self.options.folds] = 0
        return order.split(group.unique_consecutive(return_counts=True)[1].tolist())

    def rows(self, episodes: Tensor) -> Transitions:
        return Transitions.of(self.data, episodes, self.estimand, self.device)

    def _pool(self, rows: Transitions) -> Pool:
        fold, options = self.fold.to(self.device)[rows.episodes], self.options
        return Pool(rows, fold, options.folds, self.estimand, self.support, self.workers, options.seed)

    def rotate(self, turn: int, size: int | None = None) -> None:
        """Make another part the pool, of about `size` or `max_rows` rows, so that training sees all the data."""
        rows = int(self.data.lengths.clamp(max=self.estimand.horizon or len(self.data)).sum())
        wanted = round(rows / min(size or rows, self.options.max_rows))
        count = max(1, min(wanted, len(self.order) // (2 * self.options.folds)))  # every part has every fold in it
        if (count > 1 or len(self.parts) > 1) and (turn > 0 or size is not None):
            self.pool = self._pool(self.rows(self.order.tensor_split(count)[turn % count]))
            self._log_densities = {}

    def mine(self, episodes: Tensor) -> Tensor:
        """Which of these episodes fall to this worker."""
        return episodes % self.workers.size == self.workers.rank

    def beyond_pool(self, k: int) -> Iterator[Transitions]:
        """This worker's share of the episodes that fold k holds out and the first pool lacks."""
        for part in self.parts[1:]:
            if len(episodes := part[(self.fold[part] == k) & self.mine(part)]):
                yield self.rows(episodes)

    @cached_property
    def networks(self) -> Networks:
        return Networks(self.first_pool, self.settings, self.fine)

    def policy(self, source: Any) -> Policy:
        policy = Policy(source, self.data.actions.shape[1])
        if policy.time_varying and self.estimand.horizon is None:
            raise InputError("The policy takes the time step, so its value needs a finite horizon. Pass horizon=.")
        expected, found = getattr(policy.function, "columns", None), self.data.columns
        if expected and found and expected != found:
            raise InputError(
                f"The policy was trained on the columns {expected}, but these data have {found}. "
                "Load the table with like= set to the data that it was trained on."
            )
        policy.check(self.pool.rows.observations, self.pool.rows.steps)
        return policy

    def kernel(self, bandwidth: Tensor) -> Kernel:
        return Kernel(SHAPES[self.options.kernel], bandwidth, self.support)

    @property
    def uses_logged_propensities(self) -> bool:
        """A logged density cannot give the probability of a clipped action."""
        return self.options.behavior is None and self.data.log_probs is not None and not self.support.atoms.any()

    def density(self, k: int) -> Density:
        if callable(self.options.behavior):
            return known_density(self.options.behavior, self.support)
        return partial(self.networks.fitted_behavior(), members=k)

    def log_density(self, k: int, rows: Transitions | None = None) -> Tensor:
        """Fold k's log π_b(a|s) at the logged actions of `rows`, or of the pool."""
        if rows is None:
            if k not in self._log_densities:
                self._log_densities[k] = self.log_density(k, self.pool.rows)
            return self._log_densities[k]
        if self.uses_logged_propensities:
            return rows.log_probs.double()
        return chunked(self.density(k), rows.observations, rows.actions, rows.steps).clamp(min=-1e4)

    @cached_property
    def noise(self) -> Tensor:
        """The logging policy's standard deviation around each state, [A]."""
        pool = self.first_pool
        held_out = [pool.rows[(pool.fold == k) & pool.rows.usable] for k in range(pool.folds)]
        log_probs = torch.cat([self.log_density(k, rows) for k, rows in enumerate(held_out)])
        observations, actions = (
            torch.cat([getattr(x, name) for x in held_out]) for name in ("observations", "actions")
        )
        return noise_scale(observations, actions, log_probs, self.support)

    def starts(self, rows: Transitions, reach: float) -> Tensor:
        """Each row's mass of starts, one an episode: on its first row, or with a short reach spread over all."""
        if reach == 1:
            return rows.first.double()
        return rows.usable.double() * (self.pool.rows.first.sum().double() / self.pool.rows.usable.sum())

    def fit(
        self,
        policy: Policy,
        estimator: Estimator,
        kernel: Kernel,
        reach: float = 1.0,
        *,
        warm: bool = False,
    ) -> Fit:
        """Fit for `policy`, from scratch unless `warm`."""
        pool, folds = self.pool, range(self.options.folds)
        target = Target(policy, kernel, estimator.smoothing, self.estimand)
        actions = target.actions(pool.rows.observations, pool.rows.steps)
        if not warm and "networks" in vars(self):
            self.networks.reset()
        q: list[QFunction | None] = [None for _ in folds]
        w: list[Ratio | Basis | None] = [None for _ in folds]
        drift = None
        if estimator.q_at != "none" and hasattr(self.custom, "fit_q"):
            q = [self.custom.fit_q(pool.rows[pool.trains(k)], target) for k in folds]
        elif estimator.q_at != "none":
            q[:], drift = self.networks.fit_q(pool, target, actions, _looks_ahead(estimator) and not self.fine)
        if estimator.weights == "marginal" and hasattr(self.custom, "fit_w"):
            w = [self.custom.fit_w(pool.rows[pool.trains(k)], target) for k in folds]
        elif estimator.weights == "marginal":
            log_kernel = kernel.log_prob(pool.rows.actions, actions)
            ratios = [scores.ratio(log_kernel - self.log_density(k)) * pool.rows.usable for k in folds]
            w[:] = self.networks.fit_w(pool, ratios, self.starts(pool.rows, reach), reach)
        few = pool.rows[(pool.fold == 0).nonzero()[:5, 0]]
        if hasattr(self.custom, "fit_q") and q[0] is not None:
            _check_shape("fit_q", q[0](few.observations, few.actions, few.steps), len(few))
        if callable(w[0]):
            _check_shape("fit_w", w[0](few.observations, few.steps), len(few))
        return Fit(self, estimator, target, reach, actions, q, w, drift)


def _check_shape(method: str, values: Tensor, rows: int) -> None:
    """A column would broadcast against the rewards without a word."""
    if values.shape != (rows,):
        raise InputError(f"The function from {method} gave shape {list(values.shape)} for {rows} rows. Return [N].")


def _device(name: torch.device | str | None, like: Any) -> torch.device:
    """The device asked for; otherwise that of the policy's parameters."""
    if name is None:
        parameter = next(iter(like.parameters()), None) if isinstance(like, torch.nn.Module) else None
        return torch.device("cpu") if parameter is None else parameter.device
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"device {name!r} cannot be used here ({error}). Use 'cpu'.") from error
