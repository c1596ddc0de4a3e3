"""A harsher one-step model for training, so that the actor does not come to rely on the model's mistakes."""

from __future__ import annotations

import torch
from torch import Tensor

from ..networks.fitted import ALL, Scaler, only
from ..networks.remoteness import Remoteness
from ..networks.sampling import draw
from ..problem.target import Target
from ..settings import budgets, thresholds
from .dynamics import Dynamics
from .outcomes import Move
from .rollouts import Critic
from .slopes import differentiable


def worst_shift(slope: Tensor, radii: Tensor) -> Tensor:
    """The point of the ellipsoid with these `radii` at which a linear function with this `slope` is least."""
    return -radii * torch.nn.functional.normalize(radii * slope, dim=-1, eps=torch.finfo(slope.dtype).tiny)


class Caution:
    """Shakes each action, moves each successor downhill as far as the folds' models disagree, and fences the logs."""

    def __init__(self, model: Dynamics, size: float, exploration: Tensor) -> None:
        """`exploration` [A] is the logging policy's standard deviation."""
        self.model, self.size, self.exploration, pool = model, size, exploration, model.pool
        rows, members, generator = pool.rows, pool.members(), pool.generator("landmarks")
        sums = rows.sums_to_go()
        self.worst = torch.stack([torch.cat([sums[x, :1].amin(0), sums[x, 1:].amax(0)])[None] for x in members])
        self.range = rows.outcome_range(pool.estimand)
        self.scaler, self.distances = Scaler(), []
        self.scaler.fit(rows.observations[x] for x in members)
        for k, own in enumerate(members):
            # An episode's own next step is always close, and says nothing of where a new episode may go.
            apart = rows.episodes[own].unique(return_inverse=True)[1] % 8 == 0
            chosen = draw([own[~apart] if not apart.all() else own, own[apart]], budgets.LANDMARKS, generator)
            reference, usual = self.scaler(rows.observations[chosen], only(k))
            self.distances.append(Remoteness(reference, usual, 1, thresholds.USUAL_REMOTENESS, thresholds.LEAST_GAP))

    def fenced_step(self, observations: Tensor, actions: Tensor, steps: Tensor, uniform: Tensor) -> Move:
        return self._fenced(self.model.step(observations, actions, steps, uniform), steps)

    def _fenced(self, move: Move, steps: Tensor) -> Move:
        """Far from the logs a share of a move ends, with the lowest logged return and the highest logged costs."""
        (successors, outcomes, discounts), estimand = move, self.model.pool.estimand
        remoteness = torch.stack([far(x) for far, x in zip(self.distances, self.scaler(successors), strict=True)])
        lost = discounts * (self.size * thresholds.FENCE_LOSS * (remoteness - 1)).clamp(0, 1)
        worst = self.worst.clamp(*self.range[:, None, None] * estimand.remaining(estimand.after(steps))[..., None])
        return successors, outcomes + lost[..., None] * worst.to(outcomes), discounts - lost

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
        successors, outcomes, discounts = self._fenced(self.model.draw(prediction, steps, uniform), steps)
        if q is not None:
            slope = _value_slope(q, target, successors, target.estimand.after(steps))
            successors = successors + worst_shift(slope, self.size * self.model.disagreement(*place, prediction))
        return successors, outcomes, discounts


@torch.enable_grad()
def _value_slope(q: Critic, target: Target, observations: Tensor, steps: Tensor) -> Tensor:
    states = observations.clone().requires_grad_()
    values = q(states, target.each(differentiable, states, steps, ALL), steps)[..., 0]
    return torch.autograd.grad(values.sum() + 0 * states.sum(), states)[0]
