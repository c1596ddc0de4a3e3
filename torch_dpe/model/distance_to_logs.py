"""How far a state lies from the logs. Out there all the folds' models can be wrong in the same way."""

from __future__ import annotations

import torch
from torch import Tensor

from ..networks.sampling import draw
from ..networks.tensors import spread
from ..problem.pool import Pool
from ..settings import budgets, thresholds

_BLOCK = 64


class DistanceToLogs:
    """For each fold, a sample of its logged states, on their own scale."""

    def __init__(self, pool: Pool) -> None:
        observations, members = pool.rows.observations, pool.members()
        self.center = torch.stack([observations[m].mean(0, True) for m in members])
        self.scale = torch.stack([spread(observations[m])[None] for m in members])
        rows = draw(members, budgets.LANDMARKS, pool.generator("territory"))
        self.landmarks, episodes = (observations[rows] - self.center) / self.scale, pool.rows.episodes[rows]
        # An episode's own next step is always close, and says nothing of where a new episode may go.
        gaps = torch.cdist(self.landmarks, self.landmarks).masked_fill_(
            episodes[:, None] == episodes[..., None], torch.inf
        )
        self.unit = (
            gaps.amin(-1)
            .kthvalue(round(thresholds.USUAL_REMOTENESS * budgets.LANDMARKS), keepdim=True)
            .values.clamp(min=thresholds.LEAST_GAP)
        )

    def remoteness(self, observations: Tensor) -> Tensor:
        """From states [K, n, S] to their nearest landmarks, as a multiple of what is usual between logged episodes."""
        points, squares = (observations - self.center) / self.scale, self.landmarks.square().sum(-1)[:, None]
        nearest = _argmin(torch.baddbmm(squares, points.detach(), self.landmarks.mT, alpha=-2))
        return (points - self.landmarks.take_along_dim(nearest, 1)).norm(dim=-1) / self.unit


def _argmin(x: Tensor) -> Tensor:
    """x.argmin(-1, keepdim=True), three times quicker: amin is vectorised and argmin is not."""
    blocks = x.unflatten(-1, (-1, _BLOCK))
    block = blocks.amin(-1).argmin(-1, keepdim=True)
    return block * _BLOCK + blocks.take_along_dim(block[..., None], -2).argmin(-1)
