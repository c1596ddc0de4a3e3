"""What a nuisance is given, and what it must give back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from ..formulas.kernels import Kernel
from ..model.foresight import Foresight
from ..problem.pool import Pool
from ..problem.problem import Problem
from ..problem.target import Target
from .density import Behavior


class QFunction(Protocol):
    """q for one fold. For d^q it may also have one of these, with the same arguments:

    features    [N, M], on which the d^q head is solved (with the `ridge` attribute, if it has one)
    derivative  [N, P], d^q itself, in the order of the policy's parameters

    Its `degree` attribute, if any, is the polynomial degree in the action that kernel integrals must get right.
    """

    def __call__(self, observations: Tensor, actions: Tensor, steps: Tensor) -> Tensor: ...


class Ratio(Protocol):
    """w for one fold, discount included. It may have `derivative(observations, steps)`, [N, P], for d^w."""

    def __call__(self, observations: Tensor, steps: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Basis:
    """In place of a Ratio: features [N, M] of (observations, steps), on which w and d^w are solved."""

    features: Callable[[Tensor, Tensor], Tensor]
    partition: bool = False  # whether each row is non-negative and sums to one


def _no_features(observations: Tensor, *rest: Tensor) -> Tensor:
    return observations[:, :0]


def q_basis(q: QFunction | None) -> Callable[..., Tensor]:
    """What d^q is linear in: the given derivative, q's features, or nothing."""
    return getattr(q, "derivative", getattr(q, "features", _no_features))


def w_basis(w: Ratio | Basis | None) -> Callable[..., Tensor]:
    """What d^w is linear in, likewise."""
    return w.features if isinstance(w, Basis) else getattr(w, "derivative", _no_features)


@dataclass(frozen=True)
class FittedQ:
    """Each fold's q, or None for an estimator that has none."""

    folds: list[Any]
    drift: Tensor | None = None  # [K], how far a network's values were still moving
    trunk: Callable[[Tensor], Tensor] | None = None  # hidden units on `Pool.inputs`, for the weights to balance
    foresee: Callable[[Pool, Target, int], Foresight | None] = lambda *_: None  # if a model stands behind q


class QLearner(Protocol):
    """A way to learn q. `actions` are τ on the pool's rows."""

    def fit(self, problem: Problem, target: Target, actions: Tensor) -> FittedQ: ...


class RatioLearner(Protocol):
    """A way to learn w: a Ratio or a Basis for each fold."""

    @property
    def follows_bandwidth(self) -> bool:
        """Whether each bandwidth needs a fit of its own."""

    def fit(self, problem: Problem, target: Target, actions: Tensor, behavior: Behavior) -> list[Any]: ...


@dataclass(frozen=True)
class Nuisances:
    """One policy's q, w and π_b, each fitted once for each fold, and the bandwidths that they serve."""

    target: Target
    actions: Tensor  # τ on the pool's rows
    q: FittedQ
    w: list[Any]  # Ratio or Basis, or None if the estimator has no marginal weights
    behavior: Behavior
    kernels: Sequence[Kernel]
    foresight: Foresight | None = None  # where the model's roll-outs take part
