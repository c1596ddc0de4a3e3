"""The true q, w, d^q and d^w of the paper's system, written to the protocol for users' own nuisances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

_NOISE, _GAIN = 0.3, 0.8  # of the system, and of its logging policy


@dataclass(frozen=True)
class _Exact:
    """A formula in (θ, ...), and its derivative in θ."""

    formula: Callable[..., Tensor]
    theta: Tensor
    degree = 2

    def __call__(self, *arguments: Tensor) -> Tensor:
        return self.formula(self.theta, *arguments)

    def derivative(self, *arguments: Tensor) -> Tensor:
        above, below = (self.formula(self.theta + step, *arguments) for step in (1e-6, -1e-6))
        return ((above - below) / 2e-6)[:, None]


class TrueNuisances:
    """For the policy a = θ s over a finite horizon, with a Gaussian kernel. Nothing is fitted."""

    def fit_q(self, rows: Any, target: Any) -> _Exact:
        gamma, jitter = target.estimand.gamma, float(target.smoothing * target.kernel.bandwidth) ** 2

        def q(theta: Tensor, s: Tensor, a: Tensor, steps: Tensor) -> Tensor:
            # v_t(s) = −(curvature_t · s² + level_t), from the horizon backward.
            curvature, level = [0 * theta], [0 * theta]
            for _ in range(target.estimand.horizon):
                level.insert(0, gamma * (level[0] + curvature[0] * (_NOISE**2 + jitter)))
                curvature.insert(0, 1 + gamma * curvature[0] * (theta - 1) ** 2)
            following = torch.stack(curvature)[steps + 1] * ((a - s)[:, 0].double() ** 2 + _NOISE**2)
            return -(s[:, 0].double() ** 2) - gamma * (following + torch.stack(level)[steps + 1])

        return _Exact(q, _theta(target))

    def fit_w(self, rows: Any, target: Any) -> _Exact:
        def variances(gain: Tensor, jitter: float) -> Tensor:
            found = [0 * gain]
            for _ in range(target.estimand.horizon):
                found.append((gain - 1) ** 2 * found[-1] + jitter + _NOISE**2)
            return torch.stack([1 + found[0], *found[1:]])  # every policy starts at s = 0, so w is 1 there

        def w(theta: Tensor, s: Tensor, steps: Tensor) -> Tensor:
            own = variances(theta, float(target.kernel.bandwidth) ** 2)[steps]
            logged = variances(theta.new_tensor(_GAIN), 1.0)[steps]
            ratio = (logged / own).sqrt() * (s[:, 0] ** 2 * (1 / logged - 1 / own) / 2).exp()
            return target.estimand.gamma ** steps.double() * ratio

        return _Exact(w, _theta(target))


def _theta(target: Any) -> Tensor:
    return target.policy.parameters()[0].detach().double().reshape(())
