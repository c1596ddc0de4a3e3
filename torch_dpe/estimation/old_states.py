"""`MPGK.state_dict()` as earlier releases saved it."""

from __future__ import annotations

import warnings
from typing import Any

from torch import Tensor

_ENDS = ("networks.frontier.", "networks.imagination.")  # where training's last roll-outs ended, which is not needed


def upgrade(state: dict[str, Any], prefix: str, folds: Tensor) -> None:
    """Change an earlier release's `state` in place. The first two had no folds, which the seed alone decided."""

    def drop(*starts: str) -> None:
        for name in [x for x in state if x.startswith(tuple(prefix + start for start in starts))]:
            del state[name]

    drop(*_ENDS)
    if f"{prefix}folds" in state or f"{prefix}refits" not in state:
        return
    drop("networks.")
    state[f"{prefix}folds"] = folds
    warnings.warn(
        "This state is from an earlier torch_dpe. Its nuisance networks have a new design, so they will be fitted "
        "again from the logs. Everything else is kept.",
        stacklevel=6,
    )
