"""What every fitted thing shares: tensors whose shapes the data decide, with a first axis for the folds."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .tensors import spread

ALL = slice(None)  # the folds that a call is for. Its arguments and results are [folds, rows, ...]


def only(k: int) -> slice:
    return slice(k, k + 1)


def of_fold(function: Callable[..., Tensor], k: int) -> Callable[..., Tensor]:
    """A function of all the folds' rows, as one of fold k's alone."""
    return lambda *columns: function(*(x[None] for x in columns), only(k))[0]


class Fitted(nn.Module):
    """It has no tensors until it is fitted, so it takes whichever a saved state holds."""

    def __getattr__(self, name: str) -> Any:
        buffers = self.__dict__["_buffers"]
        return buffers[name] if name in buffers else super().__getattr__(name)

    @property
    def fitted(self) -> bool:
        return bool(self._buffers)

    def keep(self, **tensors: Tensor) -> None:
        self._buffers.update(tensors)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        own = {name[len(prefix) :]: x for name, x in state.items() if name.startswith(prefix)}
        self._buffers.clear()
        self.keep(**{name: x.clone() for name, x in own.items() if "." not in name})
        super()._load_from_state_dict(state, prefix, *rest)


class Scaler(Fitted):
    """Each fold's own standardisation."""

    def fit(self, samples: Iterable[Tensor]) -> None:
        center, scale = zip(*((x.mean(0, True), spread(x)[None]) for x in samples), strict=True)
        self.keep(center=torch.stack(center), scale=torch.stack(scale))

    def forward(self, x: Tensor, folds: slice = ALL) -> Tensor:
        return (x - self.center[folds]) / self.scale[folds]
