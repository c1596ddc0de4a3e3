"""What a trained policy remembers of its logs. People share policies, so it is only summaries, and never a row."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from ..data.codebook import Codebook, codebook_of
from ..data.dataset import Dataset
from ..io import hashing
from . import sketch

_ATTRIBUTE = "_torch_dpe_origin"
_HASHES_ONCE_KEPT = 65_536


@dataclass(frozen=True, eq=False)
class Origin:
    """An export has only the codebook."""

    codebook: Codebook
    summaries: dict[str, Tensor] = field(default_factory=dict)  # a run's folder keeps whichever there are

    @staticmethod
    def of(logs: Dataset, training: Dataset | None = None, summaries: dict[str, Tensor] | None = None) -> Origin:
        if training is None:
            return Origin(codebook_of(logs), summaries or {})
        hashes = row_hashes(training.observations, training.actions, training.rewards)
        return Origin(codebook_of(logs), (summaries or {}) | sketch.sketch_of(hashes))

    @staticmethod
    def upgraded(codebook: Codebook, hashes: np.ndarray | None) -> Origin:
        """From the training rows' smallest hashes, in order, as earlier releases kept them."""
        if hashes is None:
            return Origin(codebook)
        ceiling = [int(hashes[-1])] if len(hashes) == _HASHES_ONCE_KEPT else []
        return Origin(codebook, sketch.sketch_of(hashes, *ceiling))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Origin.upgraded(state["codebook"], state["hashes"])) if "hashes" in state else state)

    @property
    def verdict(self) -> str | None:
        """The run's, on a policy that is not its safe one. `predict` warns unless it is "better"."""
        return self.codebook.get("verdict")

    def judged(self, verdict: str | None) -> Origin:
        """The verdict is in the codebook, so that an export keeps it too."""
        book = {key: x for key, x in self.codebook.items() if key != "verdict"}
        return replace(self, codebook=book if verdict is None else book | {"verdict": verdict})

    @property
    def trained(self) -> bool:
        return any(name.startswith(sketch.PREFIX) for name in self.summaries)

    def untrained(self) -> Origin:
        """For a policy that acts on these logs' columns, but was not fitted to their rows."""
        return replace(self, summaries={k: x for k, x in self.summaries.items() if not k.startswith(sketch.PREFIX)})

    def share_seen(self, hashes: np.ndarray) -> float:
        """The share of these rows that trained the policy."""
        return sketch.share_seen(self.summaries, hashes)


def row_hashes(observations: Tensor, actions: Tensor, rewards: Tensor) -> np.ndarray:
    """An int64 for each row."""
    width = observations.shape[1]
    total = hashing.hashes(observations) + hashing.hashes(actions, width)
    return (total + hashing.hashes(rewards[:, None], width + actions.shape[1])).view(np.int64)


def origin_of(policy: Any) -> Origin | None:
    return getattr(policy, _ATTRIBUTE, None)


def set_origin(policy: Any, origin: Origin | None) -> None:
    vars(policy)[_ATTRIBUTE] = origin
