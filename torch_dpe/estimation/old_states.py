"""`MPGK.state_dict()` as earlier releases saved it."""

from __future__ import annotations

import warnings
from typing import Any

from torch import Tensor

_RENAMED = ("networks.frontier.", "networks.imagination.")
_SAME_DESIGN = ("networks.ratio.", "networks.imagination.")


def upgrade(state: dict[str, Any], prefix: str, fresh: dict[str, Tensor]) -> None:
    """Change a first release's `state` in place. Networks whose design has changed take their `fresh` values."""
    if f"{prefix}networks.behavior.network.center" not in state:
        return
    old = {name: state.pop(name) for name in list(state) if name.startswith(f"{prefix}networks.")}
    old = {name.removeprefix(prefix).replace(*_RENAMED): x for name, x in old.items()}
    for part in _SAME_DESIGN:
        kept = {name: x for name, x in old.items() if name.startswith(part)}
        if all(name in fresh and x.shape == fresh[name].shape for name, x in kept.items()):
            state.update({prefix + name: x for name, x in kept.items()})
    for name, x in fresh.items():
        state.setdefault(prefix + name, x)
    warnings.warn(
        "This state is from an earlier torch_dpe. Its networks for q, the one-step model and the behaviour density "
        "have a new design, so they will be fitted again from the logs. Everything else is kept.",
        stacklevel=5,
    )
