"""Polynomial sieves, as in the paper's experiment. They use only the public protocol for nuisances."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.transitions import Transitions
from ..errors import InputError
from ..networks.tensors import spread
from ..problem.target import Target
from ..settings import budgets
from .d_q import BellmanHead
from .interface import Basis
from .time_blocks import TimeBlocks, block_of, count_blocks


class Monomials:
    """The given products of standardised columns, in float64."""

    def __init__(self, sample: Tensor, terms: Sequence[tuple[int, ...]], degree: int) -> None:
        self.center, self.scale = sample.double().mean(0), spread(sample.double())
        one = sample.shape[1]  # a column of ones pads the shorter terms
        self.factors = torch.tensor([term + (one,) * (degree - len(term)) for term in terms], device=sample.device).T

    def __call__(self, x: Tensor) -> Tensor:
        columns = torch.nn.functional.pad((x - self.center) / self.scale, (0, 1), value=1.0).T.contiguous()
        product = columns.index_select(0, self.factors[0])
        for factor in self.factors[1:]:
            product = product * columns.index_select(0, factor)
        return product.T


@dataclass(frozen=True, kw_only=True)
class Sieve:
    """q and w as polynomials of total `degree`, with their own coefficients at each step of a finite horizon."""

    degree: int = 2
    interactions: bool = True  # whether q has products of states and actions

    def __post_init__(self) -> None:
        if not (isinstance(self.degree, int) and self.degree >= 1):
            raise InputError(f"degree is {self.degree!r}. Give a whole number, 1 or more.")

    def _monomials(self, sample: Tensor, states: int) -> Monomials:
        degrees = (itertools.combinations_with_replacement(range(sample.shape[1]), d) for d in range(self.degree + 1))
        wanted = (t for t in itertools.chain(*degrees) if self.interactions or not (t and t[0] < states <= t[-1]))
        if len(terms := list(itertools.islice(wanted, budgets.MOST_SIEVE_TERMS + 1))) > budgets.MOST_SIEVE_TERMS:
            raise InputError(
                f"A sieve of degree {self.degree} in {sample.shape[1]} variables has over "
                f"{budgets.MOST_SIEVE_TERMS} terms. Lower the degree, or use the neural nuisances."
            )
        return Monomials(sample, terms, self.degree)

    def fit_q(self, rows: Transitions, target: Target) -> PolynomialQ:
        sample = torch.cat([rows.observations, target.kernel.support.clip(rows.actions)], -1)
        return PolynomialQ(self._monomials(sample, rows.observations.shape[1]), self.degree, rows, target)

    def fit_w(self, rows: Transitions, target: Target) -> Basis:
        monomials = self._monomials(rows.observations, rows.observations.shape[1])
        return Basis(lambda observations, steps: monomials(observations))


class PolynomialQ:
    """Fitted-Q iteration on monomials, taken to its limit."""

    ridge = 1e-10

    def __init__(self, monomials: Monomials, degree: int, rows: Transitions, target: Target) -> None:
        self.monomials, self.degree, self.support = monomials, degree, target.kernel.support
        self.horizon = target.estimand.horizon
        logged = self.features(rows.observations, rows.actions, rows.steps) * rows.usable[:, None]
        actions = target.on(rows)
        at_policy = target.average(self.features, rows.observations, actions, rows.steps, degree)
        blocks = TimeBlocks(rows.steps, self.horizon, count_blocks(self.horizon, len(rows), logged.shape[1]))
        head = BellmanHead(logged, at_policy, rows.discounts, blocks, self.ridge)
        self.coefficients = head(rows.rewards[:, None].double())[..., 0]

    def features(self, observations: Tensor, actions: Tensor, steps: Tensor) -> Tensor:
        return self.monomials(torch.cat([observations, self.support.clip(actions)], -1))

    def __call__(self, observations: Tensor, actions: Tensor, steps: Tensor) -> Tensor:
        coefficients = self.coefficients.index_select(0, block_of(steps, self.horizon, len(self.coefficients)))
        return (self.features(observations, actions, steps) * coefficients).sum(-1)
