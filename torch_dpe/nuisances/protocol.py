"""What a nuisance is given, and what it must give back."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..data.transitions import Estimand, Transitions
from ..kernels import Kernel, Support
from ..policies.wrapping import CHUNK, Policy
from ..workers import Workers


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
class Target:
    """The policy whose nuisances are wanted: τ, smoothed by `smoothing` times the kernel."""

    policy: Policy
    kernel: Kernel
    smoothing: float
    estimand: Estimand

    def actions(self, observations: Tensor, steps: Tensor) -> Tensor:
        """τ(s) within the action bounds, [N, A]."""
        return self.kernel.support.clip(self.policy.act(observations, steps))

    def average(
        self,
        function: Callable[[Tensor, Tensor, Tensor], Tensor],
        observations: Tensor,
        actions: Tensor,
        steps: Tensor,
        degree: int,
    ) -> Tensor:
        """∫ function(s, a, t) K(a − τ) da for τ = `actions`, exact for polynomials up to `degree`."""
        nodes, weights = self.kernel.nodes(actions, self.smoothing, degree)
        if len(weights) == 1:
            return function(observations, nodes[0], steps)
        total = weights[0] * function(observations, nodes[0], steps)
        for node, weight in zip(nodes[1:], weights[1:], strict=True):
            total = total + weight * function(observations, node, steps)
        return total


@dataclass(frozen=True)
class Pool:
    """The rows that nuisances are fitted on, and the fold that holds each one out."""

    rows: Transitions
    fold: Tensor  # [N]
    folds: int
    estimand: Estimand
    support: Support
    workers: Workers
    seed: int

    def trains(self, k: int) -> Tensor:
        """Which rows fold k's nuisances may see. With one fold nothing is held out."""
        return (self.fold != k) | (self.folds == 1)

    def members(self, allowed: Tensor | None = None) -> list[Tensor]:
        """For each fold, the numbers of its usable training rows."""
        allowed = self.rows.usable if allowed is None else allowed
        return [(self.trains(k) & allowed).nonzero()[:, 0] for k in range(self.folds)]

    def generator(self, *purpose: object) -> torch.Generator:
        return seeded(self.seed, *purpose)

    def inputs(self, observations: Tensor, actions: Tensor | None, steps: Tensor) -> Tensor:
        """A network's input: the state, the clipped action if any, and in a finite horizon the clock."""
        parts = [observations] if actions is None else [observations, self.support.clip(actions)]
        if (horizon := self.estimand.horizon or 1) > 1:
            # The reciprocals set the first and last few steps apart, where q and w change fastest.
            t = steps[..., None].clamp(max=horizon - 1).to(observations.dtype)
            parts += [t / horizon, 1 / (1 + t), 1 / (horizon - t)]
        return torch.cat(parts, -1)


def seeded(*key: object) -> torch.Generator:
    """A generator that depends on `key` alone, so that no random state has to be carried or saved."""
    return torch.Generator().manual_seed(int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:7]))


@torch.no_grad()
def chunked(function: Callable[..., Tensor], *columns: Tensor, dtype: torch.dtype | None = torch.float64) -> Tensor:
    """`function` over rows, a chunk at a time and without a graph. With `dtype=None` it keeps its own type."""
    result = None
    for i, chunk in enumerate(zip(*(x.split(CHUNK) for x in columns), strict=True)):
        part = function(*chunk)
        if result is None:
            result = part.new_empty(len(columns[0]), *part.shape[1:], dtype=dtype)
        result[i * CHUNK : (i + 1) * CHUNK] = part
    assert result is not None
    return result
