"""A harsher one-step model for training, so that the actor does not come to rely on the model's mistakes."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..networks.fitted import ALL
from ..problem.target import Target
from ..settings import thresholds
from .coverage import STATE, coverage_of
from .dynamics import Dynamics
from .outcomes import Move
from .rollouts import Critic
from .slopes import differentiable


def worst_shift(slope: Tensor, radii: Tensor) -> Tensor:
    """The point of the ellipsoid with these `radii` at which a linear function with this `slope` is least."""
    return -radii * torch.nn.functional.normalize(radii * slope, dim=-1, eps=torch.finfo(slope.dtype).tiny)


class Caution:
    """Shakes each action, moves each successor downhill as far as the folds disagree, and ends what leaves the logs."""

    def __init__(self, model: Dynamics, size: float, exploration: Tensor) -> None:
        """`exploration` [A] is the logging policy's standard deviation."""
        self.model, self.size, self.exploration, pool = model, size, exploration, model.pool
        rows, members = pool.rows, pool.members()
        sums = rows.sums_to_go()
        self.worst = torch.stack([torch.cat([sums[x, :1].amin(0), sums[x, 1:].amax(0)])[None] for x in members])
        self.range, coverage = rows.outcome_range(pool.estimand), coverage_of(model.usual, model)
        # An actor presses on its fence, so that must end where a verdict's doubt begins.
        self.coverage = replace(coverage, edges=coverage.edges / (1 + thresholds.EDGE_WIDTH))

    def fenced_step(self, observations: Tensor, actions: Tensor, steps: Tensor, uniform: Tensor) -> Move:
        return self._fenced(self.model.step(observations, actions, steps, uniform), observations, actions, steps)

    def _fenced(self, move: Move, observations: Tensor, actions: Tensor, steps: Tensor) -> Move:
        """A step outside the logs is the last, and earns the lowest logged return and the highest logged costs."""
        (successors, outcomes, discounts), estimand = move, self.model.pool.estimand
        lost = (self.size * self.coverage.leaves(observations, actions, steps)[..., STATE:].amax(-1)).clamp(max=1)
        worst = self.worst.clamp(*self.range[:, None, None] * estimand.remaining(steps)[..., None])
        return successors, outcomes.lerp(worst.to(outcomes), lost[..., None].to(outcomes)), discounts * (1 - lost)

    def step(
        self,
        q: Critic | None,
        target: Target,
        generator: torch.Generator,
        observations: Tensor,
        actions: Tensor,
        steps: Tensor,
        uniform: Tensor,
    ) -> Move:
        """As `Dynamics.step`. Without a q yet, no direction is downhill."""
        shake = thresholds.SHAKE * self.size * self.exploration.to(actions)
        place = observations, actions + shake * torch.randn(actions.shape, generator=generator).to(shake), steps
        prediction = self.model(*place)
        move = self.model.draw(prediction, steps, uniform)
        successors, outcomes, discounts = self._fenced(move, observations, actions, steps)
        if q is not None:
            slope = _value_slope(q, target, successors, target.estimand.after(steps))
            successors = successors + worst_shift(slope, self.size * self.model.disagreement(*place, prediction))
        return successors, outcomes, discounts


@torch.enable_grad()
def _value_slope(q: Critic, target: Target, observations: Tensor, steps: Tensor) -> Tensor:
    states = observations.clone().requires_grad_()
    values = q(states, target.each(differentiable, states, steps, ALL), steps)[..., 0]
    return torch.autograd.grad(values.sum() + 0 * states.sum(), states)[0]
