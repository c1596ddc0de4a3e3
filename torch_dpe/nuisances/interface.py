"""What a nuisance is given, and what it must give back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from ..formulas.kernels import Kernel
from ..model.audit import Audit
from ..model.rollouts import Critic, Rollouts, Step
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


@dataclass(frozen=True, kw_only=True)
class LearnedBasis(Basis):
    """w is `base`, times the head that is solved on the features."""

    base: Ratio


def _no_features(observations: Tensor, *rest: Tensor) -> Tensor:
    return observations[:, :0]


def q_basis(q: QFunction | None) -> Callable[..., Tensor]:
    """What d^q is linear in: the given derivative, q's features, or nothing."""
    return getattr(q, "derivative", getattr(q, "features", _no_features))


def w_basis(w: Ratio | Basis | None) -> Callable[..., Tensor]:
    """What d^w is linear in, likewise."""
    return w.features if isinstance(w, Basis) else getattr(w, "derivative", _no_features)


def base_of(w: Ratio | Basis | None, reach: float) -> Ratio:
    """What the head's w multiplies, if there is one. The network is for all the visits, so a short reach has none."""
    if isinstance(w, LearnedBasis) and reach == 1:
        return w.base
    return w if callable(w) else lambda observations, steps: observations.new_ones(len(steps))


@dataclass(frozen=True)
class FittedQ:
    values: Critic
    part: Callable[[int, int], Any] = lambda k, outcome: None  # what has the attributes of one fold's QFunction
    trunk: Critic = lambda observations, *_: observations[..., :0]  # hidden units, for the weights to balance
    drift: Tensor | None = None  # [K], how far a network's values were still moving
    learned: bool = False  # by the library's own networks


@dataclass(frozen=True)
class Imagined:
    """Roll-outs from all over the logs, and how their slopes are found and weighed."""

    path: Rollouts
    step: Step
    q: Critic
    trace: float  # λ, as in `action_slopes`
    fading: float = 1.0  # each step counts for this share of the one before


@dataclass(frozen=True)
class Nuisances:
    """One policy's q, w and π_b, each fitted once for each fold, and the bandwidths that they serve."""

    target: Target
    kernels: Sequence[Kernel]
    behavior: Behavior
    q: FittedQ
    w: Sequence[Ratio | Basis | None]  # None if the estimator has no marginal weights
    audit: Audit | None = None  # where a model takes part
    imagined: Imagined | None = None
