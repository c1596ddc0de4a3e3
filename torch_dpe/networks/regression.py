"""A sparse regression, and a network for what it leaves. The one-step model, the density and a one-step q are these."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..runtime.cores import side_by_side
from ..runtime.workers import Workers
from ..settings import budgets, thresholds
from .ensemble import ALL, EnsembleMLP
from .sampling import Split, seeded, take
from .sparse import SparseRegression
from .supervised import Plan, supervise
from .tensors import chunked

Loss = Callable[[Tensor, Tensor, Tensor, slice], Tensor]


class Regression(nn.Module):
    """For each fold, the mean of some outputs, and `extra` numbers whose meaning the loss gives.

    Rows that are set aside decide how long the network trains, whether it sees every input or only those that the
    sparse terms use, and how much of it each output keeps.
    """

    center: Tensor
    scale: Tensor
    kept: Tensor

    def __init__(
        self, inputs: Tensor, outputs: Tensor, known: Tensor, split: Split, hidden: Sequence[int], extra: int
    ) -> None:
        """`known` [N, O] marks the entries of `outputs` that were logged."""
        super().__init__()
        self.inputs, self.outputs, self.known, self.split = inputs, outputs, known, split
        size = outputs.shape[1]
        self.network = EnsembleMLP(
            [inputs[rows] for rows in split.members],
            [*hidden, size + extra],
            seeded(*split.key),
            torch.sigmoid,
            gated=True,
            soap=True,
            decay=0.1,
        )
        self.sparse = SparseRegression(len(split.members), inputs.shape[1], size).to(inputs)
        moments = [_moments(outputs[rows], known[rows]) for rows in split.members]
        self.register_buffer("center", torch.stack([center for center, _ in moments]))
        self.register_buffer("scale", torch.stack([scale for _, scale in moments]))  # zero for what never changes
        self.register_buffer("kept", torch.ones_like(self.scale))

    @property
    def trained(self) -> bool:
        return bool(self.sparse.edges.any() or self.network.trained)

    @property
    def unit(self) -> Tensor:
        """The spread [K, 1, O] of what the sparse terms leave, in which the network works."""
        return self.scale * self.sparse.left

    @property
    def inexact(self) -> Tensor:
        """Which outputs [K, 1, O] the sparse terms leave more of than rounding, which no network should chase."""
        return self.sparse.left > thresholds.EXACT

    def parts(self, x: Tensor, members: Any, dtype: torch.dtype | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The sparse terms' sum; the network's addition to it, in `unit`s; and the extra numbers."""
        standard = self.network.standardize(x, members)
        trend = self.center[members] + self.scale[members] * self.sparse(standard, members)
        return trend, *self._network(standard, members, dtype)

    def forward(self, x: Tensor, members: Any, dtype: torch.dtype | None = None) -> tuple[Tensor, Tensor]:
        """The means, and the extra numbers."""
        trend, addition, extra = self.parts(x, members, dtype)
        return trend + self.unit[members] * addition, extra

    def _network(self, standard: Tensor, members: Any, dtype: torch.dtype | None) -> tuple[Tensor, Tensor]:
        found = self.network.head(self.sparse.within(standard, members), members, dtype)
        size = self.kept.shape[-1]
        return self.kept[members] * found[..., :size], found[..., size:]

    def fit(self, loss: Loss, plan: Plan, workers: Workers, criterion: Loss | None = None, shrink: bool = True) -> None:
        """A loss takes rows [K, n], the mean's errors there in `unit`s, the extra numbers, and which folds they are."""
        left = self._fit_sparse()
        apart = left.is_cpu and self.network.width > budgets.WIDE_NETWORK
        groups = [slice(k, k + 1) for k in range(len(left))] if apart else [ALL]
        jobs = [partial(self._train, x, left[x], loss, criterion or loss, plan, workers) for x in groups]
        for members, network in zip(groups, list(side_by_side(jobs, workers.size == 1)), strict=True):
            self.network.adopt(network, members)
        if shrink:
            self._shrink(left.take_along_dim(self.split.aside[..., None], 1))

    def _train(
        self, members: slice, left: Tensor, loss: Loss, criterion: Loss, plan: Plan, workers: Workers
    ) -> EnsembleMLP:
        """Some folds' networks, for what the sparse terms `left`."""
        folds, size = torch.arange(len(left), device=left.device)[:, None], left.shape[-1]

        def trained(network: EnsembleMLP) -> Tensor:
            def of_rows(function: Loss, rows: Tensor) -> Tensor:
                standard = self.sparse.within(network.standardize(take(self.inputs, rows)), members)
                found = network.head(standard, ALL, network.precision)
                errors = (left[folds, rows] - found[..., :size]) * take(self.known, rows)
                return function(rows, errors, found[..., size:], members)

            split = self.split.part(members)
            return supervise(network, partial(of_rows, loss), split, plan, workers, partial(of_rows, criterion))

        wide, needed = self.network.part(members), self.sparse.used_inputs()[members]
        lowest = trained(wide)
        if ((~needed).sum(-1) >= thresholds.MANY_IDLE_INPUTS).any():
            narrow = self.network.part(members)
            narrow.sees.copy_(needed)
            wide.restore(narrow.state_dict(), trained(narrow) <= lowest)
        return wide

    def _fit_sparse(self) -> Tensor:
        """Returns what the sparse terms leave of each row, in `unit`s, [K, N, O]."""
        left = []
        for k, rows in enumerate(self.split.members):
            x = self.network.standardize(self.inputs, k)
            y = (self.outputs - self.center[k]) / self.scale[k].where(self.scale[k] > 0, torch.inf)
            self.sparse.fit(k, x[rows], y[rows], self.known[rows])
            size = self.sparse.left[k].where(self.inexact[k], torch.inf)
            left.append((y - chunked(partial(self.sparse, members=k), x, dtype=None)) / size)
        return torch.stack(left)

    def _shrink(self, left: Tensor) -> None:
        """Keep the share of each output's addition that best predicts what was `left` of the rows set aside."""
        rows = self.split.aside
        addition = self.parts(take(self.inputs, rows), ALL)[1] * take(self.known, rows)
        share = (addition.sign() * left).sum(1, True) / addition.abs().sum(1, True).clamp(min=1e-30)
        self.kept.copy_(share.clamp(0, 1))


def _moments(outputs: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    counts = known.sum(0, True).clamp(min=1)
    center = (outputs.double() * known).sum(0, True) / counts
    return center.to(outputs), (((outputs - center) ** 2 * known).sum(0, True) / counts).sqrt().to(outputs)
