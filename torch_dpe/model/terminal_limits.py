"""Edges of the logged states that the logs only ever cross by ending, such as the angle at which a robot has fallen.

A network sees no state beyond such an edge, so a roll-out that slipped through would go on collecting rewards.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

_FEWEST = 5  # endings; fewer could be a coincidence
_MOSTLY = 0.7  # the share of predicted crossings that must have ended, which allows for the prediction's error


class TerminalLimits(nn.Module):
    """For each fold, each observation's least and greatest value, or infinity where that is no wall."""

    edges: Tensor

    def __init__(self, observations: Tensor, members: list[Tensor]) -> None:
        super().__init__()
        edges = torch.stack([torch.cat([-observations[m].amin(0), observations[m].amax(0)])[None] for m in members])
        self.register_buffer("edges", edges)

    def beyond(self, successors: Tensor, members: Any) -> Tensor:
        return torch.cat([-successors, successors], -1) > self.edges[members]

    def fit(self, k: int, successors: Tensor, ended: Tensor) -> None:
        """From the predicted `successors` [N, S] of fold k's training rows, since an ending has no logged one."""
        beyond = self.beyond(successors, k)
        walls = torch.zeros_like(beyond[0])
        while True:  # each ending counts for one wall only: a fall also breaks records in speed
            rest = beyond & ~beyond[:, walls].any(-1, keepdim=True)
            endings = (rest & ended[:, None]).sum(0)
            endings = endings * (endings >= _MOSTLY * rest.sum(0))
            if endings.max() < _FEWEST:
                break
            walls[endings.argmax()] = True
        self.edges[k, :, ~walls] = torch.inf
