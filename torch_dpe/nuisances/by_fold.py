"""Learners that fit one fold at a time, through the public `fit_q` and `fit_w`: the sieve, and users' own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..data.transitions import Transitions
from ..errors import InputError
from ..problem.pool import Pool
from ..problem.problem import Problem
from ..problem.target import Target
from .density import Behavior
from .interface import FittedQ

Method = Callable[[Transitions, Target], Any]


@dataclass(frozen=True)
class QByFold:
    fit_q: Method

    def fit(self, problem: Problem, target: Target, actions: Tensor) -> FittedQ:
        folds, few = _each_fold(self.fit_q, problem.pool, target)
        _check_shape("fit_q", folds[0](few.observations, few.actions, few.steps), len(few))
        return FittedQ(folds)


@dataclass(frozen=True)
class RatioByFold:
    fit_w: Method
    follows_bandwidth: bool = True

    def fit(self, problem: Problem, target: Target, actions: Tensor, behavior: Behavior) -> list[Any]:
        folds, few = _each_fold(self.fit_w, problem.pool, target)
        if callable(folds[0]):
            _check_shape("fit_w", folds[0](few.observations, few.steps), len(few))
        return folds


def _each_fold(method: Method, pool: Pool, target: Target) -> tuple[list[Any], Transitions]:
    """The folds' functions, and a few rows that the first has not seen, to try it on."""
    folds = [method(pool.rows[pool.trains(k)], target) for k in range(pool.folds)]
    return folds, pool.rows[(pool.fold == 0).nonzero()[:5, 0]]


def _check_shape(method: str, values: Tensor, rows: int) -> None:
    """A column would broadcast against the rewards without a word."""
    if values.shape != (rows,):
        raise InputError(f"The function from {method} gave shape {list(values.shape)} for {rows} rows. Return [N].")
