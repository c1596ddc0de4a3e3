"""A harsher one-step model for training, so that the actor does not come to rely on the model's mistakes."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..networks.ensemble import ALL
from ..networks.tensors import fast_dtype
from ..problem.target import Target
from .distance_to_logs import DistanceToLogs
from .dynamics import Dynamics
from .imagination import differentiable_actions
from .rollouts import Critic

_SHAKE = 0.25  # of the logs' exploration, at a size of 1
_FENCE = 3.0  # the remoteness at which roll-outs begin to be lost
_LOSS = 0.1  # the share lost in a step, for each unit beyond that


def worst_shift(slope: Tensor, radii: Tensor) -> Tensor:
    """The point of the ellipsoid with these `radii` at which a linear function with this `slope` is least."""
    return -radii * torch.nn.functional.normalize(radii * slope, dim=-1, eps=torch.finfo(slope.dtype).tiny)


@dataclass(frozen=True)
class Caution:
    """Shakes each action, moves each successor downhill as far as the folds' models disagree, and fences the logs."""

    size: float
    exploration: Tensor  # the logging policy's standard deviation, [A]
    territory: DistanceToLogs

    def fenced_step(
        self, dynamics: Dynamics, q: Critic, observations: Tensor, actions: Tensor, steps: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The model's own step, except that far from the logs a share of it ends, with the least attainable value."""
        successors, rewards, discounts = dynamics.rough_step(observations, actions, steps, noise)
        lost = discounts * (self.size * _LOSS * (self.territory.remoteness(successors) - _FENCE)).clamp(0, 1)
        least = q.attainable(torch.full_like(rewards, -torch.inf), dynamics.pool.estimand.after(steps))
        return successors, rewards + lost * least, discounts - lost

    def step(
        self,
        dynamics: Dynamics,
        q: Critic,
        target: Target,
        generator: torch.Generator,
        observations: Tensor,
        actions: Tensor,
        steps: Tensor,
        noise: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """As `Dynamics.step`, for all folds."""
        shake = _SHAKE * self.size * self.exploration.to(actions)
        actions = target.kernel.support.clip(
            actions + shake * torch.randn(actions.shape, generator=generator).to(shake)
        )
        successors, rewards, discounts = self.fenced_step(dynamics, q, observations, actions, steps, noise)
        if q.network.trained:
            # Far from the logs the gap has no bound. A usual step's size keeps the linear picture of v of some use.
            doubt = dynamics.disagreement(observations, actions, steps).minimum(dynamics.scale[..., :-1])
            slope = _value_slope(q, target, successors, target.estimand.after(steps))
            successors = successors + worst_shift(slope, self.size * doubt)
        return successors, rewards, discounts


@torch.enable_grad()
def _value_slope(q: Critic, target: Target, observations: Tensor, steps: Tensor) -> Tensor:
    states = observations.clone().requires_grad_()
    values = q(q.pool.inputs(states, differentiable_actions(target, states, steps), steps), ALL, fast_dtype(states))
    return torch.autograd.grad(values.sum(), states)[0]
