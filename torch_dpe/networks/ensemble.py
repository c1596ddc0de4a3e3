"""One small network for each fold, trained as a single batched network."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import DivergenceError
from ..runtime.cores import heed
from ..runtime.workers import Workers
from .eigenbasis import Eigenbasis
from .tensors import fast_dtype, spread

ALL = slice(None)


class EnsembleMLP(nn.Module):
    """K multilayer perceptrons that share nothing, each with its own input scaling and optimiser state."""

    center: Tensor
    scale: Tensor
    sees: Tensor
    moments: Tensor
    updates: Tensor

    def __init__(
        self,
        inputs: Sequence[Tensor],
        sizes: Sequence[int],
        generator: torch.Generator,
        activation: Callable[[Tensor], Tensor] = torch.relu_,
        *,
        gated: bool = False,
        soap: bool = False,
        decay: float = 0.01,
    ) -> None:
        """`inputs` holds each member's training inputs, and `sizes` the layers' widths. The last starts at zero.

        In a `gated` network, each hidden unit is a linear function of the layer below, times the activation of another.
        """
        super().__init__()
        self.activation, self.gated, self.decay, sizes = activation, gated, decay, [inputs[0].shape[1], *sizes]
        self.register_buffer("center", torch.stack([x.mean(0, keepdim=True) for x in inputs]))
        self.register_buffer("scale", torch.stack([spread(x)[None] for x in inputs]))
        self.register_buffer("sees", torch.ones_like(self.center))  # 0 hides an input
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        *hidden, last = itertools.pairwise(sizes)
        shapes = [shape for shape in hidden for _ in range(1 + gated)] + [last]
        for layer, (wide, narrow) in enumerate(shapes, 1):
            gain = 0.0 if layer == len(shapes) else 1.0
            self.weights.append(gain * torch.randn(len(inputs), wide, narrow, generator=generator) / wide**0.5)
            self.biases.append(gain * (torch.rand(len(inputs), 1, narrow, generator=generator) - 0.5))
        self.bases = nn.ModuleList(map(Eigenbasis, self.weights if soap else ()))
        self.register_buffer("moments", torch.zeros(2, sum(p.numel() for p in self.parameters())))
        self.register_buffer("updates", torch.zeros((), dtype=torch.int64))
        self.to(inputs[0].device, inputs[0].dtype)
        self.requires_grad_(False)  # so that a user's backward pass never reaches them
        self.layers = list(zip(self.weights, self.biases, strict=True))

    @property
    def width(self) -> int:
        return self.layers[-1][0].shape[1]

    @property
    def precision(self) -> torch.dtype:
        """The type to multiply in where speed counts."""
        return fast_dtype(self.center, self.width)

    @property
    def trained(self) -> bool:
        return bool(self.updates > 0)

    def standardize(self, x: Tensor, members: Any = ALL) -> Tensor:
        return (x - self.center[members]) / self.scale[members]

    def trunk(self, x: Tensor, members: Any = ALL, dtype: torch.dtype | None = None) -> Tensor:
        """The last hidden layer, for x [K, n, ·], or x [n, ·] of one member."""
        return self._hidden(self.standardize(x, members), members, dtype)

    def _hidden(self, x: Tensor, members: Any, dtype: torch.dtype | None) -> Tensor:
        x = (x * self.sees[members]).to(dtype or x.dtype)
        multiply = torch.baddbmm if x.dim() == 3 else torch.addmm

        def linear(layer: int) -> Tensor:
            weight, bias = self.layers[layer] if members is ALL else (p[members] for p in self.layers[layer])
            return multiply(bias.to(x.dtype), x, weight.to(x.dtype))

        for layer in range(0, len(self.layers) - 1, 1 + self.gated):
            x = self.activation(linear(layer)) * linear(layer + 1) if self.gated else self.activation(linear(layer))
        return x

    def forward(self, x: Tensor, members: Any = ALL, dtype: torch.dtype | None = None) -> Tensor:
        return self.head(self.standardize(x, members), members, dtype)

    def head(self, x: Tensor, members: Any = ALL, dtype: torch.dtype | None = None) -> Tensor:
        """The outputs, for inputs that are standardised already."""
        weight, bias = self.layers[-1]
        hidden = self._hidden(x, members, dtype)
        return (hidden @ weight[members].to(hidden.dtype)).to(x.dtype) + bias[members]

    def descend(self, loss: Callable[[], Tensor], rate: float, workers: Workers) -> None:
        """One step on the members' losses [K]: AdamW, and with `soap` in each weight matrix's own eigenbasis.

        torch has no SOAP, and its optimisers keep their state outside `state_dict`.
        """
        heed()
        parameters: list[Tensor] = [p.requires_grad_() for layer in self.layers for p in layer]
        with torch.enable_grad():
            gradients = workers.sum(*torch.autograd.grad(loss().sum() / workers.size, parameters))
        for parameter in parameters:
            parameter.requires_grad_(False)
        self.updates += 1
        count, sizes = int(self.updates), [p.numel() for p in parameters]
        size, dtype = rate * (1 - 0.99**count) ** 0.5 / (1 - 0.9**count), self.precision
        first, second = (moment.split(sizes) for moment in self.moments)
        bases: list[tuple[int, Any]] = [(2 * i, basis) for i, basis in enumerate(self.bases)]
        for i, basis in bases:
            basis.follow(gradients[i], count, first[i].view_as(gradients[i]), second[i].view_as(gradients[i]), dtype)
            gradients[i] = basis.into(gradients[i], dtype)
        flat = torch.cat([gradient.flatten() for gradient in gradients])
        flat = self.moments[0].lerp_(flat, 0.1) / self.moments[1].lerp_(flat * flat, 0.01).sqrt().add_(1e-9)
        steps = [step.view_as(p) for step, p in zip(flat.split(sizes), parameters, strict=True)]
        for i, basis in bases:
            steps[i] = basis.out_of(steps[i], dtype)
        torch._foreach_mul_(parameters, 1 - rate * self.decay)
        torch._foreach_sub_(parameters, [step.to(flat) for step in steps], alpha=size)

    def part(self, members: slice) -> EnsembleMLP:
        """An untrained copy of some of the members, which can be trained apart from the rest."""
        part = copy.deepcopy(self)
        for x in (*part.parameters(), part.center, part.scale, part.sees, *part.bases.buffers()):
            x.data = x[members].clone()
        part.moments = part.moments.new_zeros(2, sum(p.numel() for p in part.parameters()))
        return part

    def adopt(self, part: EnsembleMLP, members: slice) -> None:
        """Take back a `part`'s weights and inputs."""
        for own, trained in zip((*self.parameters(), self.sees), (*part.parameters(), part.sees), strict=True):
            own[members] = trained
        self.updates.copy_(self.updates.maximum(part.updates))

    def restore(self, state: dict[str, Tensor], members: Tensor) -> None:
        """Give the `members` [K] bool their weights and inputs from another `state`."""
        for name, now in (*self.named_parameters(), ("sees", self.sees)):
            now[members] = state[name][members]

    def check(self) -> None:
        if not all(p.isfinite().all() for p in self.parameters()):
            raise DivergenceError("A nuisance network diverged. Lower the nuisances' learning_rate.")
