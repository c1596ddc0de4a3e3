"""Which inputs a residual still depends on, whatever the shape."""

from __future__ import annotations

import torch
from scipy.special import chdtri
from torch import Tensor

from ..settings import budgets, thresholds


def depends_on(x: Tensor, residuals: Tensor, known: Tensor) -> Tensor:
    """Whether the mean or the size of each residual [n, O] differs between quantiles of each input [n, I]: [O, I].

    An interaction that leaves the mean level in each input alone still shows in the size.
    """
    known, bins = known.to(x), budgets.SCREENING_BINS

    def standard(y: Tensor) -> Tensor:
        count = known.sum(0).clamp(min=1)
        y = (y - (y * known).sum(0) / count) * known
        return y / (y.square().sum(0) / count).sqrt().clamp(min=1e-30)

    clipped = standard(residuals).clamp(-3, 3)
    signals = torch.cat([standard(clipped), standard(clipped.abs()), known], 1)
    edges = x.sort(0).values[torch.arange(1, bins, device=x.device) * len(x) // bins].T.contiguous()
    places = torch.searchsorted(edges, x.T.contiguous())
    sums = torch.stack([signals.new_zeros(bins, signals.shape[1]).index_add_(0, at, signals) for at in places])
    mean, size, counts = sums.chunk(3, -1)
    statistics = (torch.stack([mean, size]).square() / counts.clamp(min=1)).sum(-2).amax(0)
    return float(chdtri(bins - 1, thresholds.SCREENING_CHANCE / x.shape[1])) < statistics.T
