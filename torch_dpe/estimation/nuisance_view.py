"""One fold's four nuisances, written out as functions that a user can call."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..kernels import Kernel
from ..nuisances.heads import Blocks
from ..nuisances.protocol import Basis, q_basis, w_basis
from ..policies import derivatives
from .folds import Fold
from .study import Fit


class FoldNuisances:
    """q and w [N], and their derivatives [N, D] along `directions` [D, P]. `steps` default to 0."""

    def __init__(self, fit: Fit, k: int, kernel: Kernel, directions: Tensor) -> None:
        study, fold = fit.study, Fold(fit, k, slopes=True)
        rows, flow = fold.train.rows, fold.flow(kernel)
        tangents = derivatives.push(fit.target.policy, study.support.clip, rows.observations, rows.steps, directions)
        self.directions = directions.T
        self.held_out = (study.fold == k).nonzero()[:, 0]  # the episodes that these nuisances never saw
        self._q, self._w, self._horizon, self._like = fit.q[k], fit.w[k], study.estimand.horizon, rows.observations
        self._q_head, self._w_head = fold.q_head(tangents, directions), fold.w_head(flow, tangents, directions)
        self._ratio_head = None if flow is None else flow[0].head

    def _arguments(self, *columns: Any, steps: Any) -> list[Tensor]:
        tensors = [torch.as_tensor(column).to(self._like) for column in columns]
        return [*tensors, torch.as_tensor(steps, device=self._like.device).expand(len(tensors[0]))]

    def _apply(self, features: Tensor, head: Tensor, steps: Tensor) -> Tensor:
        return Blocks(steps, self._horizon, len(head)).expand(features.double(), head).to(self._like)

    def q(self, observations: Any, actions: Any, steps: Any = 0) -> Tensor:
        return self._q(*self._arguments(observations, actions, steps=steps)).to(self._like)

    def d_q(self, observations: Any, actions: Any, steps: Any = 0) -> Tensor:
        arguments = self._arguments(observations, actions, steps=steps)
        return self._apply(q_basis(self._q)(*arguments), self._q_head, arguments[-1])

    def w(self, observations: Any, steps: Any = 0) -> Tensor:
        arguments = self._arguments(observations, steps=steps)
        if isinstance(self._w, Basis) and self._ratio_head is not None:
            return self._apply(self._w.features(*arguments), self._ratio_head, arguments[-1])[:, 0]
        return self._w(*arguments).to(self._like)

    def d_w(self, observations: Any, steps: Any = 0) -> Tensor:
        arguments = self._arguments(observations, steps=steps)
        return self._apply(w_basis(self._w)(*arguments), self._w_head, arguments[-1])
