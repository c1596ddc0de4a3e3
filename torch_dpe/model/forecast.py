"""A rough forecast of the columns that the action moves, as further inputs to the model.

An outcome is often a simple shape in where a step lands, such as a level within its range. In the state and the action
that same shape is an intricate one, which the logs would have to show afresh for each way of landing there.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..networks.fitted import ALL, Fitted, Scaler, of_fold
from ..networks.sparse import SparseRegression
from ..networks.tensors import spread


class Forecast(Fitted):
    def __init__(self) -> None:
        super().__init__()
        self.scaler, self.sparse = Scaler(), SparseRegression()

    def fit(self, samples: Sequence[tuple[Tensor, Tensor]], first_action: int, changing: Tensor) -> None:
        """From each fold's inputs and successors. It keeps the `changing` columns with an action in their terms."""
        self.scaler.fit(x for x, _ in samples)
        standard = [(of_fold(self.scaler, k)(x), (y - y.mean(0)) / spread(y)) for k, (x, y) in enumerate(samples)]
        self.sparse.fit([(x, y, torch.ones_like(y, dtype=torch.bool)) for x, y in standard])
        moved = self.sparse.used_inputs()[..., first_action:].any(-1) & ~self.sparse.dense[:, 0]
        self.keep(columns=changing[moved.all(0)[changing]])

    def forward(self, x: Tensor, folds: slice = ALL) -> Tensor:
        """The inputs, and after them any forecasts."""
        if not (self.fitted and len(self.columns)):
            return x
        return torch.cat([x, self.sparse(self.scaler(x, folds), folds).index_select(-1, self.columns)], -1)

    def widened(self, bearing: Tensor, relevant: Tensor) -> Tensor:
        """Observations that bear on each output [K, O, S], with those whose forecast is `relevant` [K, O, I] to it.

        So do those that such a forecast is made from, for which it may have stood in.
        """
        if not (self.fitted and len(self.columns)):
            return bearing
        used = relevant[..., -len(self.columns) :]
        sources = self.sparse.used_inputs()[:, None, self.columns, : bearing.shape[-1]]
        bearing = bearing | (used[..., None] & sources).any(2)
        return bearing.index_copy(-1, self.columns, bearing[..., self.columns] | used)
