"""What a trained policy remembers of its logs: their encoding, a sample of their states, and which rows it saw."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.codebook import Codebook, codebook_of
from ..data.dataset import Dataset
from ..io import hashing
from ..settings import budgets, thresholds

_ATTRIBUTE = "_torch_dpe_origin"


@dataclass(frozen=True, eq=False)
class Origin:
    """An export has only the codebook, since it holds nobody's rows."""

    codebook: Codebook
    states: tuple[np.ndarray, np.ndarray] | None = None  # samples from two halves of the episodes
    hashes: np.ndarray | None = None  # the smallest among the training rows', sorted, with their repeats

    @staticmethod
    def of(logs: Dataset, training: Dataset | None = None) -> Origin:
        generator, halves = torch.Generator().manual_seed(0), []
        owners = torch.arange(logs.num_episodes).repeat_interleave(logs.lengths)
        odd = (owners if logs.num_episodes > 1 else torch.arange(len(logs)) * 2 // len(logs)) % 2 == 1
        for half in (odd, ~odd):
            rows = (half | ~half.any()).nonzero()[:, 0]
            rows = rows[torch.randperm(len(rows), generator=generator)[: budgets.KEPT_STATES]]
            halves.append(logs.observations[rows].numpy(force=True))
        hashes = None
        if training is not None:
            hashes = np.sort(row_hashes(training.observations, training.actions, training.rewards))
            hashes = hashes[: budgets.KEPT_HASHES].copy()
        return Origin(codebook_of(logs), (halves[0], halves[1]), hashes)

    def judged(self, verdict: str | None) -> Origin:
        """For a run's policy, which `predict` warns of unless it is "better". An export keeps the verdict too."""
        return self if verdict is None else replace(self, codebook=self.codebook | {"verdict": verdict})

    def share_seen(self, hashes: np.ndarray) -> float:
        """The share of these rows that trained the policy, or 0 if chance explains the matches.

        Fresh rows of few distinct values match too, about as often as the training rows match each other.
        """
        if self.hashes is None:
            return 0.0
        if len(self.hashes) == budgets.KEPT_HASHES:  # a fair sample of both, since a hash is as good as random
            hashes = hashes[hashes <= self.hashes[-1]]
        counts = np.unique(self.hashes, return_counts=True)[1]
        chance = 1 - np.sum(counts == 1) / len(self.hashes)
        if chance == 1 or not len(hashes):
            return 0.0
        excess = np.isin(hashes, self.hashes).mean() - chance
        noise = (chance * (1 - chance) * (1 / len(hashes) + 2 / len(self.hashes))) ** 0.5
        share = float(excess / (1 - chance))
        return share if excess > 3 * noise and share > thresholds.SEEN_ROWS else 0.0


def row_hashes(observations: Tensor, actions: Tensor, rewards: Tensor) -> np.ndarray:
    """An int64 for each row."""
    width = observations.shape[1]
    total = hashing.hashes(observations) + hashing.hashes(actions, width)
    return (total + hashing.hashes(rewards[:, None], width + actions.shape[1])).view(np.int64)


def origin_of(policy: Any) -> Origin | None:
    return getattr(policy, _ATTRIBUTE, None)


def set_origin(policy: Any, origin: Origin | None) -> None:
    vars(policy)[_ATTRIBUTE] = origin
