"""What the logged actions say of their bounds and their resolution."""

from __future__ import annotations

import torch
from torch import Tensor

from ..formulas.kernels import Support
from ..settings import thresholds


def find_support(actions: Tensor, bounds: tuple[Tensor, Tensor] | None) -> Support:
    """Classify each bound. Where none is given, a pile of actions on the logged extreme marks one."""
    extremes = torch.stack(actions.aminmax(dim=0))
    infinite = actions.new_tensor([[-torch.inf], [torch.inf]]).expand_as(extremes)
    given = infinite if bounds is None else torch.stack(bounds).to(actions)
    piles = (actions == extremes[:, None]).sum(1)
    piled = (piles >= max(2, thresholds.ATOM_SHARE * len(actions))) & (extremes[0] < extremes[1])
    # Whole-number doses tie everywhere, so a pile must stand out from the ties between the extremes.
    counts = [column.unique(return_counts=True)[1][1:-1] for column in actions.T]
    ties = torch.stack([c.max() if len(c) else c.new_tensor(len(actions)) for c in counts])
    stands_out = piled & (piles > thresholds.PILE_OVER_TIES * ties)
    touches = torch.isclose(extremes, given, rtol=1e-6, atol=0)
    atoms = (piled & touches) | (stands_out & given.isinf())
    inside = torch.stack([extremes[0] > given[0], extremes[1] < given[1]])
    return Support(extremes.where(atoms, given), atoms, given.isfinite() & ~atoms & (touches | inside))


def resolution(actions: Tensor) -> Tensor:
    """The usual gap between distinct logged values, [A]. No density or kernel should be narrower."""
    gaps = [column.unique().diff() for column in actions.T]
    return torch.stack([gap.median() if len(gap) else gap.new_zeros(()) for gap in gaps])
