"""The usual action μ(s), and how the logs depart from it.

Every later fit sees μ(s) and a − μ(s) apart, as in Robinson's regression. What it misses of the state can then be
credited to μ, and does not pass for an effect of the action.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..networks.descent import Plan
from ..networks.fitted import ALL, Fitted, of_fold, only
from ..networks.regression import Design, Examples, Regression
from ..networks.sampling import draw, take
from ..networks.tensors import chunked, spread
from ..problem.pool import Pool
from ..settings import budgets


class Usual(Fitted):
    """Actions are on the scale of the pool's `warp`."""

    def __init__(self, pool: Pool) -> None:
        super().__init__()
        self.pool, self.regression = pool, Regression()

    def fit(self, design: Design, plan: Plan) -> None:
        pool, rows, members = self.pool, self.pool.rows, self.pool.members(self.pool.rows.acted)
        inputs, actions = pool.inputs(rows.observations, None, rows.steps), pool.warp(rows.actions)
        known = torch.ones_like(actions, dtype=torch.bool)
        key, sharp = (pool.seed, "usual"), (rows.observations.shape[1], actions.shape[1])
        examples = Examples(lambda chosen, _: take(inputs, chosen), actions, known, members, key, sharp=sharp)
        self.regression.fit(examples, design, plan, pool.workers)
        self.keep(spread=torch.stack([spread(actions[x])[None] for x in members]))
        chosen = draw(members, budgets.KEPT_DEPARTURES, pool.generator("departures"))
        found = self.departures(take(rows.observations, chosen), take(rows.actions, chosen), take(rows.steps, chosen))
        self.keep(logged=found.take_along_dim(found[..., :1].argsort(1), 1))  # in order, so that draws can be even

    def forward(self, observations: Tensor, steps: Tensor, folds: slice = ALL) -> tuple[Tensor, Tensor]:
        """The action's mean and standard deviation."""
        mean, deviation = self.regression(self.pool.inputs(observations, None, steps), folds)
        return mean, deviation.maximum(0.005 * self.spread[folds])

    def mean(self, k: int, observations: Tensor, steps: Tensor) -> Tensor:
        """Fold k's μ on any number of rows."""
        return chunked(of_fold(lambda *x: self(*x)[0], k), observations, steps, dtype=None)

    def exploration(self) -> Tensor:
        """Each fold's typical deviation, [K, 1, A], from its own training rows."""
        rows, chosen = self.pool.rows, draw(self.pool.members(), budgets.KEPT_DEPARTURES, self.pool.generator("spread"))
        return self(take(rows.observations, chosen), take(rows.steps, chosen))[1].mean(1, True)

    def sways(self) -> Tensor:
        """Which of the observations, and then whether the time step, bear on the logged action, [S + 1]."""
        relevant, states = self.regression.relevant.flatten(0, 1).any(0), self.pool.rows.observations.shape[1]
        return torch.cat([relevant[:states], relevant[states:].any(0, True)])

    def metric(self, k: int, observations: Tensor, steps: Tensor) -> Tensor:
        """How much fold k's μ changes with each observation, [S]."""
        with torch.enable_grad():
            moved = observations[: budgets.SLOPE_ROWS].clone().requires_grad_()
            mean, deviation = self(moved[None], steps[None, : len(moved)], only(k))
            slopes = [
                torch.autograd.grad(x.sum(), moved, retain_graph=True)[0]
                for x in (mean / deviation.detach().mean(1, True))[0].T
            ]
        return torch.stack(slopes).square().mean((0, 1)).sqrt()

    def departures(self, observations: Tensor, actions: Tensor, steps: Tensor, folds: slice = ALL) -> Tensor:
        mean, deviation = self(observations, steps, folds)
        return (self.pool.warp(actions) - mean) / deviation

    def draw(self, observations: Tensor, steps: Tensor, uniform: Tensor, folds: slice = ALL) -> Tensor:
        """Actions as the logs might take them, picked by `uniform` [K, n], which may have a leading axis of draws."""
        (mean, deviation), logged = self(observations, steps, folds), self.logged[folds]
        chosen = (uniform * logged.shape[1]).long().clamp(max=logged.shape[1] - 1)
        return self.pool.warp.inverse(mean + deviation * logged[torch.arange(len(logged))[:, None], chosen])

    def inputs(self, observations: Tensor, actions: Tensor, steps: Tensor, mean: Tensor) -> Tensor:
        """What a fit of an outcome sees, where μ is `mean`. A pile of actions on a bound may have its own effect."""
        pool, actions = self.pool, self.pool.support.clip(actions)
        warped = pool.warp(actions)
        parts = [pool.inputs(observations, None, steps), mean, warped - mean, warped]
        if pool.warp.bent.any():
            parts.append(actions[..., pool.warp.bent])
        return torch.cat([*parts, pool.support.piles(actions)], -1)
