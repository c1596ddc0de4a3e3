"""Nuisances that are fitted one fold at a time, through the public `fit_q` and `fit_w`: the sieve, and users' own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..data.transitions import Transitions
from ..errors import InputError
from ..networks.fitted import ALL
from ..problem.pool import Pool
from ..problem.target import Target
from .interface import FittedQ

Fit = Callable[[Transitions, Target], Any]


def given_q(fit_q: Fit, pool: Pool, target: Target) -> FittedQ:
    """Each cost takes a turn as the reward."""
    parts, few = [], pool.rows[(pool.fold == 0).nonzero()[:5, 0]]
    for k in range(pool.folds):
        rows = pool.rows[pool.trains(k)]
        parts.append([fit_q(replace(rows, rewards=x), target.of_fold(k)) for x in rows.outcomes.T.contiguous()])
    _check_shape("fit_q", parts[0][0](few.observations, few.actions, few.steps), len(few))

    def values(observations: Tensor, actions: Tensor, steps: Tensor, folds: slice = ALL) -> Tensor:
        each = zip(parts[folds], observations, actions, steps, strict=True)
        return torch.stack([torch.stack([q(*place) for q in own], -1) for own, *place in each])

    return FittedQ(values, lambda k, outcome: parts[k][outcome])


def given_w(fit_w: Fit, pool: Pool, target: Target) -> list[Any]:
    folds = [fit_w(pool.rows[pool.trains(k)], target.of_fold(k)) for k in range(pool.folds)]
    few = pool.rows[(pool.fold == 0).nonzero()[:5, 0]]
    if callable(folds[0]):
        _check_shape("fit_w", folds[0](few.observations, few.steps), len(few))
    return folds


def _check_shape(method: str, values: Tensor, rows: int) -> None:
    """A column would broadcast against the rewards without a word."""
    if values.shape != (rows,):
        raise InputError(f"The function from {method} gave shape {list(values.shape)} for {rows} rows. Return [N].")
