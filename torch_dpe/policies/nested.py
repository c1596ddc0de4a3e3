"""Policies that take observations in their own structure: a dict, a tuple, or frames."""

import math
from typing import Any

from torch import Tensor, nn

from ..data.dataset import Dataset
from ..errors import InputError
from .adapter import Adapter
from .functions import Function


class NestedPolicy(Adapter):
    """Gives `policy` the flat rows of the data set `like` in the structure that they were loaded from."""

    def __init__(self, policy: Any, *, like: Dataset) -> None:
        if not isinstance(like, Dataset) or "observation_layout" not in like.metadata:
            raise InputError(f"like is a {type(like).__name__}, not a Dataset from torch_dpe.load. Load it first.")
        if like.history:
            raise InputError("With history=, the policy takes flat rows. Leave out like=, and slice their columns.")
        owner = getattr(policy, "__self__", policy)
        super().__init__([owner] if isinstance(owner, nn.Module) else [], like.observations.shape[1])
        self.layout = like.metadata["observation_layout"]
        self.sizes = [sum(map(len, x["levels"])) if "levels" in x else math.prod(x["shape"]) for x in self.layout]
        # Not a child: the networks hold it already.
        vars(self)["call"] = policy
        self.function = None if isinstance(policy, nn.Module) else Function(self._structured)

    def predict(self, observations: Tensor) -> Tensor:
        return (self.function or self._structured)(observations)

    def _structured(self, rows: Any) -> Any:
        """For tensors and arrays alike."""
        parts, start = {}, 0
        for entry, size in zip(self.layout, self.sizes, strict=True):
            columns = rows[:, start : start + size]
            # Discrete parts stay one-hot.
            parts[tuple(entry["path"])] = columns if "levels" in entry else columns.reshape(-1, *entry["shape"])
            start += size
        return vars(self)["call"](_nest(parts))


def _nest(parts: dict[tuple[Any, ...], Any]) -> Any:
    if () in parts:
        return parts[()]
    keys = dict.fromkeys(path[0] for path in parts)
    nested = {key: _nest({path[1:]: part for path, part in parts.items() if path[0] == key}) for key in keys}
    return tuple(nested.values()) if all(isinstance(key, int) for key in keys) else nested
