"""One fold's nuisances evaluated on some rows, and the score that they give there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from ..data.transitions import Transitions, following
from ..formulas import calibration, scores
from ..formulas.kernels import Kernel
from ..networks.tensors import chunked
from ..nuisances.interface import Nuisances, q_basis, w_basis
from ..policies.wrapping import CHUNK
from ..problem.problem import Problem
from ..settings import budgets


@dataclass(frozen=True)
class Local:
    """A number for each row [N], and its slope in that row's action τ(s) [N, A]."""

    value: Tensor
    slope: Tensor

    def along(self, tangents: Tensor) -> Tensor:
        """Its derivatives [N, D] when the actions move by `tangents` [N, A, D]."""
        return (self.slope[..., None] * tangents).sum(1)


@dataclass(frozen=True)
class Scored:
    """Each row's share of the score, and the inputs that carry its dependence on θ."""

    shares: Tensor
    weights: Tensor
    residuals: Tensor
    inputs: dict[str, Tensor]

    @property
    def columns(self) -> dict[str, Tensor]:
        """What diagnostics look at."""
        inputs = {name: self.inputs[name].detach() for name in ("w", "log_ratio")}
        inputs["advantages"] = (self.inputs["start"] - self.inputs["baseline"]).detach()
        return inputs | {"weights": self.weights.detach(), "residuals": self.residuals}

    def sensitivities(self) -> dict[str, Tensor]:
        """The score's partial derivative in each input."""
        return self._slopes(self.shares)

    def weight_sensitivities(self) -> dict[str, Tensor]:
        """Likewise for the weights' sum. A marginal weight follows its own row alone, so these are each weight's."""
        return self._slopes(self.weights + 0 * self.shares)

    def _slopes(self, x: Tensor) -> dict[str, Tensor]:
        slopes = torch.autograd.grad(x.sum(), list(self.inputs.values()), retain_graph=True, materialize_grads=True)
        return dict(zip(self.inputs, slopes, strict=True))


@dataclass(frozen=True)
class Adjustment:
    """What the calibration adds to each row's weight, and what it takes from its δ."""

    weights: Tensor
    residuals: Tensor


class RowScorer:
    """Everything is computed when first needed. With `slopes`, locals also carry their slopes."""

    def __init__(
        self,
        problem: Problem,
        nuisances: Nuisances,
        k: int,
        rows: Transitions,
        actions: Tensor,
        log_density: Tensor,
        slopes: bool,
    ) -> None:
        self.problem, self.nuisances, self.k = problem, nuisances, k
        self.rows, self.actions = rows, actions
        self.log_density, self.slopes = log_density, slopes
        self.q, self.w = nuisances.q.folds[k], nuisances.w[k]
        self.degree = getattr(self.q, "degree", 5 if actions.shape[1] <= 2 else 3)
        self.starts = problem.starts(rows)

    def _local(self, function: Callable[..., Tensor], *more: Tensor) -> Local:
        """Evaluate function(observations, τ, steps, *more) a chunk at a time."""
        columns = (self.rows.observations, self.actions, self.rows.steps, *more)
        if not self.slopes:
            return self._constant(chunked(function, *columns))
        values, slopes = [], []
        for observations, actions, *rest in zip(*(x.split(CHUNK) for x in columns), strict=True):
            with torch.enable_grad():
                actions = actions.detach().requires_grad_()
                value = function(observations, actions, *rest)
                # A function that ignores the action has no graph, and a slope of zero.
                slopes += torch.autograd.grad(value.sum() + 0 * actions.sum(), actions)
            values.append(value.detach())
        return Local(torch.cat(values).double(), torch.cat(slopes).double())

    def _constant(self, value: Tensor) -> Local:
        return Local(value, value.new_zeros(()).expand(self.actions.shape))

    def _at(self, function: Callable[..., Tensor], actions: Tensor) -> Tensor:
        actions = self.problem.support.clip(actions)
        return chunked(function, self.rows.observations, actions, self.rows.steps, dtype=None)

    @cached_property
    def value(self) -> Local:
        """v(s), the paper's f₃."""
        if self.q is None:
            return self._constant(torch.zeros_like(self.starts))
        return self._local(partial(self.nuisances.target.average, self.q, degree=self.degree))

    @cached_property
    def baseline(self) -> Local:
        """The paper's f₁."""
        if self.q is None or (self.problem.estimator.q_at == "policy" and self.problem.estimator.smoothing == 0):
            return self.value
        return (
            self._local(self.q)
            if self.problem.estimator.q_at == "policy"
            else self._constant(self._at(self.q, self.rows.actions).double())
        )

    @cached_property
    def logged_features(self) -> Tensor:
        return self._at(q_basis(self.q), self.rows.actions).mul_(self.rows.usable[:, None])

    @cached_property
    def value_features(self) -> Tensor:
        average = partial(self.nuisances.target.average, q_basis(self.q), degree=self.degree)
        return self._at(average, self.actions)

    @cached_property
    def baseline_features(self) -> Tensor:
        if self.problem.estimator.q_at != "policy":
            return self.logged_features
        return self._at(q_basis(self.q), self.actions)

    @cached_property
    def state_features(self) -> Tensor:
        """A partition's sums are well conditioned, so its own precision will do."""
        dtype = None if getattr(self.w, "partition", False) else torch.float64
        return chunked(w_basis(self.w), self.rows.observations, self.rows.steps, dtype=dtype)

    def forget_features(self) -> None:
        """If they are large. They are most of the working memory, and quick to compute again."""
        if len(self.rows) > budgets.KEPT_FEATURE_ROWS:
            for name in ("logged_features", "value_features", "baseline_features", "state_features"):
                vars(self).pop(name, None)

    @cached_property
    def _density_at_policy(self) -> Local:
        density, support = self.nuisances.behavior.densities[self.k], self.problem.support

        def at_policy(observations: Tensor, actions: Tensor, steps: Tensor, logged: Tensor) -> Tensor:
            # On an atom the kernel gives a probability, so π_b must give one there too, and only there.
            if support.atoms.any():
                inside = torch.nextafter(support.bounds, support.bounds.flip(0))
                actions = logged.where(torch.logical_or(*support.on_atom(logged)), actions.clamp(*inside))
            return density(observations, actions, steps).clamp(min=-1e4)

        return self._local(at_policy, self.rows.actions)

    def log_ratio(self, kernel: Kernel, density_at: str = "logged") -> Local:
        """log ρ = log K_h(a − τ(s)) − log f₂, and zero on unusable rows."""
        top = self._local(lambda _, actions, __, logged: kernel.log_prob(logged, actions), self.rows.actions)
        bottom = self._density_at_policy if density_at == "policy" else self._constant(self.log_density)
        usable = self.rows.usable
        return Local((top.value - bottom.value) * usable, (top.slope - bottom.slope) * usable[:, None])

    def score(self, kernel: Kernel, log_ratio: Tensor, w: Tensor, adjustment: Adjustment | None = None) -> Scored:
        """The estimator's score, from log ρ and w."""
        rows, estimator, reach = self.rows, self.problem.estimator, self.problem.reach
        values = {
            "start": self.value.value,
            "next": self.value.value,
            "baseline": self.baseline.value,
            "log_ratio": log_ratio,
            "w": w,
        }
        x = {name: value.detach().requires_grad_(self.slopes) for name, value in values.items()}
        # Beyond its reach the next value counts as part of the reward, and so is held fixed.
        next_values = following(torch.lerp(self.value.value, x["next"], reach))
        residuals = scores.residual(rows.rewards, rows.discounts, next_values, x["baseline"])
        weights = self._weights(kernel, x["log_ratio"], x["w"]) if estimator.weights != "none" else torch.zeros_like(w)
        if adjustment is not None:
            weights, residuals = weights + adjustment.weights, residuals - adjustment.residuals
        shares = scores.score(self.starts, x["start"], weights, residuals)
        if estimator.normalize and estimator.weights != "none":
            shares = shares + self._normalising(weights.detach(), residuals.detach(), w)
        return Scored(shares, weights, residuals.detach(), x)

    def _normalising(self, weights: Tensor, residuals: Tensor, w: Tensor) -> Tensor:
        """Terms that sum to zero. With them the scores vary as a ratio does, whatever is added to every reward."""
        rows = self.rows
        if self.problem.estimator.weights == "marginal":
            return scores.centring(weights, residuals, w * rows.usable)
        ended = rows.usable & (rows.discounts == 0)
        discounts = self.problem.estimand.gamma ** torch.arange(int(rows.steps.max()) + 1).to(weights)
        return scores.centring_by_step(weights, residuals, rows.steps, rows.usable, ended, discounts)

    def _weights(self, kernel: Kernel, log_ratio: Tensor, w: Tensor) -> Tensor:
        rows, estimator = self.rows, self.problem.estimator
        if estimator.weights == "marginal":
            ratios, discount = scores.ratio(log_ratio), torch.ones_like(w)
            if estimator.calibrated:
                narrowing = (self.nuisances.behavior.noise / kernel.bandwidth).log().mean().exp()
                ratios = calibration.truncated(ratios, narrowing.to(ratios), budgets.MOST_RATIO)
            weights = w * ratios * rows.usable
            if estimator.normalize:
                weights = weights * (w * rows.usable).sum() / weights.sum().clamp(min=1e-100)
        else:
            log_weights = scores.cumulative(log_ratio, rows.episodes)
            discount = self.problem.estimand.gamma ** rows.steps.double() * rows.usable
            if estimator.normalize:
                ended = rows.usable & (rows.discounts == 0)
                weights = scores.normalize_by_step(log_weights, rows.steps, rows.usable, ended)
            else:
                weights = scores.ratio(log_weights)
        return discount * (weights if estimator.clip is None else weights.clamp(max=estimator.clip))
