"""One small network for each fold, trained as a single batched network."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import DivergenceError
from ..workers import Workers
from .eigenbasis import Eigenbasis
from .tensors import fast_dtype, spread

ALL = slice(None)


class EnsembleMLP(nn.Module):
    """K multilayer perceptrons that share nothing, each with its own input scaling and optimiser state."""

    center: Tensor
    scale: Tensor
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
    def trained(self) -> bool:
        return bool(self.updates > 0)

    def standardize(self, x: Tensor, members: Any = ALL) -> Tensor:
        return (x - self.center[members]) / self.scale[members]

    def trunk(self, x: Tensor, members: Any = ALL, dtype: torch.dtype | None = None) -> Tensor:
        """The last hidden layer, for x [K, n, ·], or x [n, ·] of one member."""
        x = self.standardize(x, members).to(dtype or x.dtype)
        multiply = torch.baddbmm if x.dim() == 3 else torch.addmm

        def linear(layer: int) -> Tensor:
            weight, bias = self.layers[layer] if members is ALL else (p[members] for p in self.layers[layer])
            return multiply(bias.to(x.dtype), x, weight.to(x.dtype))

        for layer in range(0, len(self.layers) - 1, 1 + self.gated):
            x = self.activation(linear(layer)) * linear(layer + 1) if self.gated else self.activation(linear(layer))
        return x

    def forward(self, x: Tensor, members: Any = ALL, dtype: torch.dtype | None = None) -> Tensor:
        weight, bias = self.layers[-1]
        hidden = self.trunk(x, members, dtype)
        return (hidden @ weight[members].to(hidden.dtype)).to(x.dtype) + bias[members]

    def descend(self, loss: Callable[[], Tensor], rate: float, workers: Workers) -> None:
        """One step on the members' losses [K]: AdamW, and with `soap` in each weight matrix's own eigenbasis.

        torch has no SOAP, and its optimisers keep their state outside `state_dict`.
        """
        parameters: list[Tensor] = [p.requires_grad_() for layer in self.layers for p in layer]
        with torch.enable_grad():
            gradients = workers.sum(*torch.autograd.grad(loss().sum() / workers.size, parameters))
        for parameter in parameters:
            parameter.requires_grad_(False)
        self.updates += 1
        count, sizes = int(self.updates), [p.numel() for p in parameters]
        states = zip(parameters, gradients, *(moment.split(sizes) for moment in self.moments), strict=True)
        size, dtype = rate * (1 - 0.99**count) ** 0.5 / (1 - 0.9**count), fast_dtype(self.center)
        for i, (parameter, gradient, first, second) in enumerate(states):
            first, second = first.view_as(parameter), second.view_as(parameter)
            basis: Any = self.bases[i // 2] if self.bases and i % 2 == 0 else None
            if basis is not None:
                basis.follow(gradient, count, first, second, dtype)
                gradient = basis.into(gradient, dtype)
            step = first.lerp_(gradient, 0.1) / second.lerp_(gradient * gradient, 0.01).sqrt().add_(1e-9)
            parameter.mul_(1 - rate * self.decay).sub_(step if basis is None else basis.out_of(step, dtype), alpha=size)

    def check(self, name: str) -> None:
        if not all(p.isfinite().all() for p in self.parameters()):
            raise DivergenceError(f"The {name} network diverged. Lower the nuisances' learning_rate.")
