"""A harsher one-step model for training, so that the actor does not come to rely on the model's mistakes."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..networks.ensemble import ALL
from ..problem.pool import Pool
from ..problem.target import Target
from ..settings import thresholds
from .distance_to_logs import DistanceToLogs
from .dynamics import Dynamics
from .rollouts import Critic, Move, differentiable_actions


def worst_shift(slope: Tensor, radii: Tensor) -> Tensor:
    """The point of the ellipsoid with these `radii` at which a linear function with this `slope` is least."""
    return -radii * torch.nn.functional.normalize(radii * slope, dim=-1, eps=torch.finfo(slope.dtype).tiny)


@dataclass(frozen=True)
class Caution:
    """Shakes each action, moves each successor downhill as far as the folds' models disagree, and fences the logs."""

    size: float
    exploration: Tensor  # the logging policy's standard deviation, [A]
    distance: DistanceToLogs
    worst: Tensor  # [K, 1], the least return from any of each fold's rows

    @staticmethod
    def of(pool: Pool, size: float, exploration: Tensor) -> Caution:
        returns = pool.rows.returns_to_go()
        worst = torch.stack([returns[rows].amin(0, keepdim=True) for rows in pool.members()])
        return Caution(size, exploration, DistanceToLogs(pool), worst)

    def fenced_step(
        self, dynamics: Dynamics, q: Critic, observations: Tensor, actions: Tensor, steps: Tensor, luck: Tensor
    ) -> Move:
        return self._fenced(dynamics.step(observations, actions, steps, luck), q, steps)

    def _fenced(self, move: Move, q: Critic, steps: Tensor) -> Move:
        """Far from the logs a share of a move ends, with the worst logged return."""
        successors, rewards, discounts = move
        excess = self.distance.remoteness(successors) - thresholds.FENCE
        lost = discounts * (self.size * thresholds.FENCE_LOSS * excess).clamp(0, 1)
        least = q.attainable(self.worst.to(rewards).expand_as(rewards), q.pool.estimand.after(steps))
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
        luck: Tensor,
    ) -> Move:
        """As `Dynamics.step`, for all folds."""
        shake = thresholds.SHAKE * self.size * self.exploration.to(actions)
        shaken = actions + shake * torch.randn(actions.shape, generator=generator).to(shake)
        inputs = dynamics.pool.inputs(observations, target.kernel.support.clip(shaken), steps)
        prediction = dynamics.predict(inputs)
        successors, rewards, discounts = self._fenced(dynamics.draw(prediction, steps, luck), q, steps)
        if q.network.trained:
            slope = _value_slope(q, target, successors, target.estimand.after(steps))
            successors = successors + worst_shift(slope, self.size * dynamics.disagreement(inputs, prediction))
        return successors, rewards, discounts


@torch.enable_grad()
def _value_slope(q: Critic, target: Target, observations: Tensor, steps: Tensor) -> Tensor:
    states = observations.clone().requires_grad_()
    values = q(q.pool.inputs(states, differentiable_actions(target, states, steps), steps), ALL, q.network.precision)
    return torch.autograd.grad(values.sum(), states)[0]
