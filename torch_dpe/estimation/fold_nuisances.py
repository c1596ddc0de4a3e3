"""One fold's four nuisances, written out as functions that a user can call."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..networks.fitted import of_fold
from ..nuisances.interface import Basis, Nuisances, base_of, q_basis, w_basis
from ..nuisances.time_blocks import TimeBlocks
from ..policies import derivatives
from ..problem.problem import Problem
from .folds import Fold


class FoldNuisances:
    """q and w [N], and their derivatives [N, D] along `directions` [D, P]. `steps` default to 0."""

    def __init__(self, problem: Problem, nuisances: Nuisances, k: int, directions: Tensor) -> None:
        fold, rows, kernel = Fold(problem, nuisances, problem.pool, k), problem.rows, nuisances.kernels[0]
        tangents = derivatives.jvp(
            nuisances.target.policy, problem.support.clip, rows.observations, rows.steps, directions
        )
        self.directions = directions.T
        self.held_out = (problem.fold == k).nonzero()[:, 0]  # the episodes that these nuisances never saw
        self._values, self._q, self._w = of_fold(nuisances.q.values, k), nuisances.q.part(k, 0), nuisances.w[k]
        self._base = base_of(self._w, problem.method.reach)
        self._horizon = problem.estimand.horizon
        self._like = rows.observations
        self._q_head, self._w_head = fold.q_head(0, tangents, directions), fold.w_head(kernel, tangents, directions)
        self._ratio_head = fold.flow(kernel).head if fold.solves_w else None

    def _arguments(self, *columns: Any, steps: Any) -> list[Tensor]:
        tensors = [torch.as_tensor(column).to(self._like) for column in columns]
        return [*tensors, torch.as_tensor(steps, device=self._like.device).expand(len(tensors[0]))]

    def _apply(self, features: Tensor, head: Tensor, steps: Tensor) -> Tensor:
        return TimeBlocks(steps, self._horizon, len(head)).expand(features.double(), head).to(self._like)

    def q(self, observations: Any, actions: Any, steps: Any = 0) -> Tensor:
        return self._values(*self._arguments(observations, actions, steps=steps))[:, 0].to(self._like)

    def d_q(self, observations: Any, actions: Any, steps: Any = 0) -> Tensor:
        arguments = self._arguments(observations, actions, steps=steps)
        return self._apply(q_basis(self._q)(*arguments), self._q_head, arguments[-1])

    def w(self, observations: Any, steps: Any = 0) -> Tensor:
        arguments = self._arguments(observations, steps=steps)
        base = self._base(*arguments).to(self._like)
        if self._ratio_head is None:
            return base
        return base * self._apply(w_basis(self._w)(*arguments), self._ratio_head, arguments[-1])[:, 0]

    def d_w(self, observations: Any, steps: Any = 0) -> Tensor:
        arguments = self._arguments(observations, steps=steps)
        found = self._apply(w_basis(self._w)(*arguments), self._w_head, arguments[-1])
        return found * self._base(*arguments).to(found)[:, None] if isinstance(self._w, Basis) else found
