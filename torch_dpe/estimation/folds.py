"""Cross-fitting: a fold solves its heads on its training rows, and is evaluated on the rows that it holds out."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..data.transitions import following
from ..formulas.kernels import Kernel
from ..formulas.scores import ratio
from ..model.outcomes import Outcomes
from ..networks.fitted import of_fold, only
from ..networks.neighbours import nearest
from ..networks.tensors import chunked, slope_of
from ..nuisances.d_q import BellmanHead
from ..nuisances.d_w import FlowHead
from ..nuisances.interface import Basis, LearnedBasis, Nuisances, base_of, q_basis, w_basis
from ..nuisances.time_blocks import TimeBlocks, count_blocks
from ..problem.pool import Pool
from ..problem.problem import Problem
from ..settings import budgets


def along(slopes: Tensor, tangents: Tensor) -> Tensor:
    """Derivatives [N, D], from slopes in the action [N, A] and the actions' own derivatives [N, A, D]."""
    return (slopes[..., None] * tangents).sum(1)


class FoldRows:
    """Fold k's nuisances on its `held`-out rows of a pool, or on its training rows. Each is computed on demand."""

    def __init__(self, problem: Problem, nuisances: Nuisances, pool: Pool, k: int, held: bool) -> None:
        self.problem, self.nuisances, self.k, self.target = problem, nuisances, k, nuisances.target.of_fold(k)
        self.index = (pool.fold == k if held else pool.trains(k)).nonzero()[:, 0]
        self.rows, self.q, self.w = pool.rows[self.index], of_fold(nuisances.q.values, k), nuisances.w[k]
        self.degree = getattr(nuisances.q.part(k, 0), "degree", 5 if self.rows.actions.shape[1] <= 2 else 3)
        self._once = lambda name, compute: pool.once((nuisances.behavior, k, held or pool.in_sample, name), compute)

    @cached_property
    def actions(self) -> Tensor:
        return self.target.on(self.rows)

    @property
    def usual(self) -> Tensor:
        return self._once(
            "usual", lambda: self.nuisances.behavior.usual.mean(self.k, self.rows.observations, self.rows.steps)
        )

    def expected(self, model: Outcomes) -> Tensor:
        """What the model expects of each logged step."""
        return self._once("expected", lambda: self.at(of_fold(model, self.k), "logged"))

    @property
    def neighbours(self) -> Tensor:
        """For each row, the numbers [N, ·] of other episodes' usable rows where the usual action is most alike."""

        def find() -> Tensor:
            rows, usable = self.rows, self.rows.usable.nonzero()[:, 0]
            found = self.index[:, None].repeat(1, budgets.SIMILAR_ROWS)
            usual = self.nuisances.behavior.usual
            # Where a polynomial left no pattern in the actions, there is nothing that μ could have missed.
            if not usual.regression.used[self.k].any() or len(rows.episodes.unique()) <= budgets.SIMILAR_ROWS:
                return torch.full_like(found, -1)
            metric = usual.metric(self.k, rows.observations, rows.steps)
            points = (rows.observations[usable] - rows.observations[usable].mean(0)) * metric
            return found.index_copy(
                0, usable, self.index[usable[nearest(points, rows.episodes[usable], budgets.SIMILAR_ROWS)]]
            )

        return self._once("neighbours", find)

    def at(self, function: Callable[..., Tensor], where: str, dtype: torch.dtype | None = None) -> Tensor:
        """A function of (s, a, t) at the "logged" actions, at the "policy"'s, or its mean under the "kernel"."""
        actions = self.problem.support.clip(self.rows.actions) if where == "logged" else self.actions
        return chunked(self._smoothed(function, where), self.rows.observations, actions, self.rows.steps, dtype=dtype)

    def slope(self, where: str, outcome: int) -> Tensor:
        """That of q there in τ(s), [N, A]."""
        if where in ("logged", "none"):
            return torch.zeros_like(self.actions, dtype=torch.float64)
        q = self._smoothed(lambda *place: self.q(*place)[:, outcome], where)
        return slope_of(q, self.rows.observations, self.actions, self.rows.steps)

    def _smoothed(self, function: Callable[..., Tensor], where: str) -> Callable[..., Tensor]:
        return partial(self.target.average, function, degree=self.degree) if where == "kernel" else function

    def _log_ratio(self, kernel: Kernel, density_at: str) -> Callable[..., Tensor]:
        support, density = self.problem.support, self.nuisances.behavior.densities[self.k]

        def log_ratio(observations: Tensor, actions: Tensor, steps: Tensor, logged: Tensor, bottom: Tensor) -> Tensor:
            if density_at == "policy":
                # On an atom the kernel gives a probability, so π_b must give one there too, and only there.
                inside = torch.nextafter(support.bounds, support.bounds.flip(0))
                own = logged.where(torch.logical_or(*support.on_atom(logged)), actions.clamp(*inside))
                bottom = density(observations, own if support.atoms.any() else actions, steps).clamp(min=-1e4)
            return kernel.log_prob(logged, actions) - bottom

        return log_ratio

    @property
    def log_density(self) -> Tensor:
        return self._once("density", lambda: self.nuisances.behavior.log_density(self.k, self.rows))

    def _columns(self) -> tuple[Tensor, ...]:
        return self.rows.observations, self.actions, self.rows.steps, self.rows.actions, self.log_density

    def log_ratio(self, kernel: Kernel, density_at: str = "logged") -> Tensor:
        """log ρ = log K_h(a − τ(s)) − log f₂, and zero on unusable rows.

        For a shift, ρ is the density of the changed actions over that of the given ones, both smoothed by the kernel.
        """
        if self.target.policy.shifts:
            top, bottom = (kernel.log_prob(self.rows.actions, x).double().logsumexp(0) for x in self._draws)
            return (top - bottom) * self.rows.usable
        return chunked(self._log_ratio(kernel, density_at), *self._columns()) * self.rows.usable

    def log_ratio_slope(self, kernel: Kernel, density_at: str = "logged") -> Tensor:
        return slope_of(self._log_ratio(kernel, density_at), *self._columns()) * self.rows.usable[:, None]

    @cached_property
    def _draws(self) -> tuple[Tensor, Tensor]:
        """Actions that might have been given on each row, as changed and as they are, [draws, N, A]."""
        rows, count = self.rows, budgets.SHIFT_DRAWS

        def drawn(observations: Tensor, steps: Tensor, uniform: Tensor) -> Tensor:
            evenly = (uniform + torch.arange(count).to(uniform)[:, None, None]) / count
            return self.target.given(observations[None], steps[None], evenly, only(self.k))[:, 0].transpose(0, 1)

        given = self.problem.support.clip(
            chunked(drawn, rows.observations, rows.steps, rows.uniform, dtype=None).transpose(0, 1)
        )
        return torch.stack([self.target.actions(rows.observations, rows.steps, x) for x in given]), given

    @cached_property
    def state_features(self) -> Tensor:
        """A partition's sums are well conditioned, so its own precision will do."""
        dtype = None if getattr(self.w, "partition", False) else torch.float64
        return chunked(w_basis(self.w), self.rows.observations, self.rows.steps, dtype=dtype)

    @cached_property
    def base(self) -> Tensor:
        return chunked(base_of(self.w, self.problem.method.reach), self.rows.observations, self.rows.steps)

    def d_w(self, head: Tensor) -> Tensor:
        found = self.expand(self.state_features, head)
        return self.base[:, None] * found if isinstance(self.w, Basis) else found

    def blocks(self, count: int) -> TimeBlocks:
        return TimeBlocks(self.rows.steps, self.problem.estimand.horizon, count)

    def expand(self, features: Tensor, head: Tensor) -> Tensor:
        return self.blocks(len(head)).expand(features, head)


class Fold:
    """The heads are linear in the actions' derivatives, so autograd can carry a gradient back through them."""

    def __init__(self, problem: Problem, nuisances: Nuisances, pool: Pool, k: int) -> None:
        self.problem, self.nuisances, self.k = problem, nuisances, k
        self.held, self.train = (FoldRows(problem, nuisances, pool, k, held) for held in (True, False))
        self.discounts = problem.method.reach * self.train.rows.discounts
        self._heads: dict[Any, Any] = {}

    def _blocks(self, features: Tensor) -> TimeBlocks:
        return self.train.blocks(count_blocks(self.problem.estimand.horizon, *features.shape))

    def flow(self, kernel: Kernel) -> FlowHead:
        if id(kernel) not in self._heads:
            train, features = self.train, self.train.state_features
            partition, starts = getattr(train.w, "partition", False), self.problem.starts(train.rows)
            mass, ratios = train.rows.mass * train.base, ratio(train.log_ratio(kernel))
            self._heads[id(kernel)] = FlowHead(
                features, partition, mass, ratios, starts, self.discounts, self._blocks(features)
            )
        return self._heads[id(kernel)]

    @cached_property
    def solves_w(self) -> bool:
        """The flow equation rests on the logs alone, so it corrects what the model taught.

        It cannot where steps have to share a head: a large ρ on the earlier of them would hold the visits there.
        """
        w, horizon = self.train.w, self.problem.estimand.horizon
        if isinstance(w, LearnedBasis) and self.problem.method.reach == 1 and horizon:
            return count_blocks(horizon, *self.train.state_features.shape) == horizon
        return isinstance(w, Basis)

    def w(self, kernel: Kernel) -> Tensor:
        """On the held-out rows."""
        held = self.held
        if not self.solves_w:
            return held.base
        return held.base * held.expand(held.state_features, self.flow(kernel).head)[:, 0]

    def w_head(self, kernel: Kernel, tangents: Tensor, directions: Tensor) -> Tensor:
        """d^w [B, M, D] along `directions` [P, D], under which the pool's actions move by `tangents` [N, A, D]."""
        if not isinstance(self.train.w, Basis):
            return directions[None] if hasattr(self.train.w, "derivative") else directions[None, :0]
        return self.flow(kernel).derivative(along(self.train.log_ratio_slope(kernel), tangents[self.train.index]))

    def q_head(self, outcome: int, tangents: Tensor, directions: Tensor) -> Tensor:
        """d^q, likewise."""
        q, train = self.nuisances.q.part(self.k, outcome), self.train
        if hasattr(q, "derivative") or not hasattr(q, "features"):
            return directions[None] if hasattr(q, "derivative") else directions[None, :0]
        if outcome not in self._heads:
            features = train.at(q_basis(q), "logged").mul_(train.rows.usable[:, None])
            head = BellmanHead(
                features,
                train.at(q_basis(q), "kernel"),
                self.discounts,
                self._blocks(features),
                getattr(q, "ridge", 1e-6),
            )
            self._heads[outcome] = head, train.slope("kernel", outcome)
        head, slopes = self._heads[outcome]
        return head(self.discounts[:, None] * following(along(slopes, tangents[train.index])))
