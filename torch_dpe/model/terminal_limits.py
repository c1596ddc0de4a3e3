"""Edges of the logged states that the logs only ever cross by ending, such as the angle at which a robot has fallen.

A network sees no state beyond such an edge, so a roll-out that slipped through would go on collecting rewards.
"""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from ..networks.fitted import Fitted

_FEWEST = 5  # endings; fewer could be a coincidence
_MOSTLY = 0.7  # the share of predicted crossings that must have ended, which allows for the prediction's error


class TerminalLimits(Fitted):
    """For each fold, how far down and up each observation can go before its episode ends."""

    def beyond(self, successors: Tensor, folds: slice) -> Tensor:
        return (torch.cat([-successors, successors], -1) > self.edges[folds]).any(-1)

    def fit(self, samples: Iterable[tuple[Tensor, Tensor, Tensor]], limits: Tensor, piles: Tensor) -> None:
        """From each fold's states, their endings, and their predicted successors, since an ending has no logged one.

        The logs may show only some of the ways to fail. So passing the roll-outs' `limits` [K, 2, S] is one more,
        except at the ends where states pile up.
        """
        outermost = (limits * limits.new_tensor([[-1], [1]])).masked_fill(piles, torch.inf).flatten(1)
        self.keep(edges=torch.stack([_walls(*sample) for sample in samples]).minimum(outermost)[:, None])


def _walls(states: Tensor, ended: Tensor, successors: Tensor) -> Tensor:
    edges = torch.cat([-states.amin(0), states.amax(0)])
    beyond = torch.cat([-successors, successors], -1) > edges
    walls = torch.zeros_like(edges, dtype=torch.bool)
    while True:  # each ending counts for one wall only: a fall also breaks records in speed
        rest = beyond & ~beyond[:, walls].any(-1, keepdim=True)
        endings = (rest & ended[:, None]).sum(0)
        endings = endings * (endings >= _MOSTLY * rest.sum(0))
        if endings.max() < _FEWEST:
            return edges.where(walls, torch.inf)
        walls[endings.argmax()] = True
