"""Many small networks that share nothing, run as one batch."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..settings import budgets
from .fitted import ALL, Fitted
from .sampling import seeded
from .tensors import fast_dtype


class MLPs(Fitted):
    """G multilayer perceptrons for each of K folds, with a gate on each input.

    Each hidden unit is a linear function of the layer below, times the sigmoid of another.
    """

    def start(self, gates: Tensor, sizes: Sequence[int], keys: Sequence[object], sharpness: float = 1.0) -> None:
        """From `gates` [K, G, I] and the layers' widths. The last layer is zero. Each of the G `keys` seeds its own."""
        self._buffers.clear()
        self.keep(gates=gates.clone())
        generators, folds = [seeded(key) for key in keys], len(gates)
        for i, (wide, narrow) in enumerate(itertools.pairwise([gates.shape[-1], *sizes])):
            hidden = i < len(sizes) - 1
            narrow *= 1 + hidden
            weight = torch.stack([torch.randn(folds, wide, narrow, generator=x) for x in generators], 1) / wide**0.5
            bias = torch.stack([torch.rand(folds, 1, narrow, generator=x) for x in generators], 1) - 0.5
            if i == 0:  # so that shut gates do not make the units' inputs small
                weight = weight.to(gates) / gates.square().mean(-1)[..., None, None].sqrt()
                weight, bias = sharpness * weight, sharpness * bias
            self.keep(
                **{f"{x}{i}": (hidden * y).flatten(0, 1).to(gates) for x, y in (("weight", weight), ("bias", bias))}
            )

    @property
    def layers(self) -> list[tuple[Tensor, Tensor]]:
        return [(getattr(self, f"weight{i}"), getattr(self, f"bias{i}")) for i in range(len(self._buffers) // 2)]

    def part(self, folds: slice) -> MLPs:
        """Some folds' networks. They share memory with these, so that training them trains these."""
        part = MLPs()
        for name, x in self.named_buffers():
            # With `detach`, autograd would take one thread's step for a change to another thread's weights.
            part.keep(**{name: x[folds if name == "gates" else self._members(folds)].data})
        return part

    def _members(self, folds: slice) -> slice:
        start, stop, _ = folds.indices(len(self.gates))
        return slice(start * self.gates.shape[1], stop * self.gates.shape[1])

    def _run(self, x: Tensor, folds: slice, depth: int | None, quick: bool) -> Tensor:
        """The rows lie along the last axis, where narrow layers are much quicker."""
        gates, layers = self.gates, self.layers
        if folds != ALL:
            gates, members = gates[folds], self._members(folds)
            layers = [(weight[members], bias[members]) for weight, bias in layers]
        (weight, bias), *later = layers
        # A fold's networks all read the same rows, so their first layers are one product.
        gated = (weight.mT * gates.flatten(0, 1)[:, None]).reshape(len(gates), -1, gates.shape[-1])
        dtype = fast_dtype(x, weight.shape[-1]) if quick else x.dtype
        hidden = _layer(gated, bias.view(len(gates), -1, 1), x.mT, dtype).view(*bias.shape[::2], x.shape[1])
        for weight, bias in later[:-1]:
            hidden = _layer(weight.mT, bias.mT, nn.functional.glu(hidden, 1), dtype)
        hidden = nn.functional.glu(hidden, 1)
        if depth is None:
            hidden = torch.baddbmm(later[-1][1].mT, later[-1][0].mT, hidden)
        return hidden.mT.unflatten(0, gates.shape[:2])

    def forward(self, x: Tensor, folds: slice = ALL, quick: bool = False) -> Tensor:
        """[K, n, I] to [K, G, n, outputs]. If `quick`, wide layers may be multiplied in half the precision."""
        units = len(x) * self.gates.shape[1] * self.bias0.shape[-1]
        if not x.is_cpu or x.shape[1] <= 2 * (rows := max(256, budgets.CACHED_UNITS // units)):
            return self._run(x, folds, None, quick)
        return torch.cat([self._run(part, folds, None, quick) for part in x.split(rows, 1)], 2)

    def trunk(self, x: Tensor, folds: slice = ALL) -> Tensor:
        """The last hidden layer, [K, G, n, width]."""
        return self._run(x, folds, -1, False)

    def relevance(self) -> Tensor:
        """How strongly each input reaches the first layer, [K, G, I]."""
        return self.gates.abs() * self.weight0.norm(dim=-1).view_as(self.gates)


def _layer(weight: Tensor, bias: Tensor, x: Tensor, dtype: torch.dtype) -> Tensor:
    if dtype == x.dtype:
        return torch.baddbmm(bias, weight, x)
    return torch.baddbmm(bias.to(dtype), weight.to(dtype), x.to(dtype)).to(x.dtype)
