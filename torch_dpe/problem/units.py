"""Episodes of one group are not independent, so the group counts as one unit in every error."""

from torch import Tensor


def by_unit(scores: Tensor, units: Tensor) -> Tensor:
    """From scores [..., E], one for each unit, with the same mean and the right spread."""
    kinds, place = units.unique(return_inverse=True)
    mean = scores.mean(-1, keepdim=True)
    sums = scores.new_zeros(*scores.shape[:-1], len(kinds)).index_add(-1, place.to(scores.device), scores - mean)
    return mean + sums * len(kinds) / len(units)
