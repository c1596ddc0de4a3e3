"""Episodes of one group are not independent, so the group counts as one unit in every error."""

import torch
from torch import Tensor


def by_unit(totals: Tensor, units: Tensor, weights: Tensor | None = None) -> Tensor:
    """From scores times their `weights`, [..., E], one for each unit, with the weighted mean and the right spread."""
    kinds, place = units.unique(return_inverse=True)
    weights = torch.ones(len(units)).to(totals) if weights is None else weights.to(totals)
    mean = totals.sum(-1, keepdim=True) / weights.sum()
    sums = totals.new_zeros(*totals.shape[:-1], len(kinds)).index_add(
        -1, place.to(totals.device), totals - weights * mean
    )
    return mean + sums * len(kinds) / weights.sum()
