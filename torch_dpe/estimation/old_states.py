"""`MPGK.state_dict()` as earlier releases saved it."""

from __future__ import annotations

import warnings
from typing import Any

from torch import Tensor

_ENDS = ("networks.frontier.", "networks.imagination.")  # of training's roll-outs, under their first name and their own


def upgrade(state: dict[str, Any], prefix: str, folds: Tensor) -> None:
    """Change an earlier release's `state` in place. It had no folds, which the seed alone decided."""
    if f"{prefix}folds" in state or f"{prefix}refits" not in state:
        return
    old = {name.removeprefix(prefix): state.pop(name) for name in list(state) if name.startswith(f"{prefix}networks.")}
    state.update({prefix + name.replace(*_ENDS): x for name, x in old.items() if name.startswith(_ENDS)})
    state[f"{prefix}folds"] = folds
    warnings.warn(
        "This state is from an earlier torch_dpe. Its nuisance networks have a new design, so they will be fitted "
        "again from the logs. Everything else is kept.",
        stacklevel=6,
    )
