"""The policy that is being valued, as the nuisances see it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.transitions import Estimand
from ..formulas.kernels import Kernel
from ..policies.wrapping import Policy


@dataclass(frozen=True)
class Target:
    """The policy whose nuisances are wanted: τ, smoothed by `smoothing` times the kernel."""

    policy: Policy
    kernel: Kernel
    smoothing: float
    estimand: Estimand

    def actions(self, observations: Tensor, steps: Tensor) -> Tensor:
        """τ(s) within the action bounds, [N, A]."""
        return self.kernel.support.clip(self.policy.act(observations, steps))

    def sample(self, observations: Tensor, steps: Tensor, generator: torch.Generator) -> Tensor:
        """The smoothed policy's actions in each fold's states [K, n, S]."""
        actions = self.actions(observations.flatten(0, 1), steps.flatten()).unflatten(0, steps.shape)
        return self.kernel.sample(actions, self.smoothing, generator)

    def average(
        self,
        function: Callable[[Tensor, Tensor, Tensor], Tensor],
        observations: Tensor,
        actions: Tensor,
        steps: Tensor,
        degree: int,
    ) -> Tensor:
        """∫ function(s, a, t) K(a − τ) da for τ = `actions`, exact for polynomials up to `degree`."""
        nodes, weights = self.kernel.nodes(actions, self.smoothing, degree)
        if len(weights) == 1:
            return function(observations, nodes[0], steps)
        total = weights[0] * function(observations, nodes[0], steps)
        for node, weight in zip(nodes[1:], weights[1:], strict=True):
            total = total + weight * function(observations, node, steps)
        return total
