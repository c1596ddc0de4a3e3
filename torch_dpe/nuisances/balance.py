"""The functions on which the weights are calibrated: those that q's error could be.

They are richer than q's own features. Their sizes act as a prior, since the calibration has one ridge for all of them.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from ..networks.tensors import spread
from ..problem.pool import Pool
from ..settings import budgets
from .interface import Nuisances

_FREE = 30.0  # the size of the level and the clock, which the ridge should not hold back
_LEAST_RELEVANCE = 0.01  # an input that q ignores may yet be one that it should not


def value_slopes(pool: Pool, nuisances: Nuisances) -> Tensor:
    """q's slopes [n, S + A] on a sample of rows, for a change of one standard deviation in each input."""
    rows = pool.rows[(pool.fold == 0).nonzero()[: budgets.SLOPE_ROWS, 0]]
    q, sizes = nuisances.q.folds[0], [rows.observations.shape[1], rows.actions.shape[1]]
    with torch.enable_grad():
        x = torch.cat([rows.observations, pool.support.clip(rows.actions)], 1).requires_grad_()
        total = 0 * x.sum()
        if q is not None:
            with suppress(RuntimeError):  # a user's q may be made with NumPy, and then every input counts alike
                total = total + q(*x.split(sizes, 1), rows.steps).sum()
        slopes = torch.autograd.grad(total, x)[0].nan_to_num(0, 0, 0) * spread(x.detach())
    return slopes if slopes.any() else torch.eye(x.shape[1]).to(x)


@dataclass(frozen=True)
class Balance:
    """The level, the clock, the inputs, their main products, the action's departure from τ, q itself and its trunk."""

    pool: Pool
    nuisances: Nuisances
    center: Tensor  # [I], of `Pool.inputs`
    scale: Tensor  # [I]
    linear: Tensor  # [S + A, ·]: picks the inputs that matter most, and sizes them by that
    axes: Tensor  # [S + A, ·]: the directions in which q changes most
    curved: Tensor  # [A], the sizes of the squared departures
    crossed: Tensor  # [S + A, ·]: the states by which the departures are multiplied
    level: Tensor  # [2], the mean and the spread of the logged returns

    @staticmethod
    def of(pool: Pool, nuisances: Nuisances) -> Balance:
        rows, slopes = pool.rows, value_slopes(pool, nuisances).double()
        inputs, states = pool.inputs(rows.observations, rows.actions, rows.steps), rows.observations.shape[1]
        center, scale = inputs.mean(0), spread(inputs)
        relevance = slopes.norm(dim=0).to(inputs)
        sizes = (relevance / relevance.max() + _LEAST_RELEVANCE).sqrt()
        linear = sizes.diag()[:, sizes.argsort(descending=True, stable=True)[: budgets.BALANCED_INPUTS].sort().values]
        count = max(1, budgets.BALANCED_PRODUCTS // rows.actions.shape[1])
        crossed = sizes.diag()[:, sizes[:states].argsort(descending=True, stable=True)[:count].sort().values]

        strengths, axes = (x[..., -budgets.BALANCED_AXES :].to(inputs) for x in torch.linalg.eigh(slopes.T @ slopes))
        axes = axes * (strengths / strengths[-1]).clamp(min=0) ** 0.25
        axes = axes / spread(((inputs - center) / scale)[:, : len(axes)] @ axes[:, -1:])
        returns = rows.returns_to_go()[rows.usable, None]
        level = torch.cat([returns.mean(0), spread(returns)])
        curved = sizes[states:] / sizes[states:].max()
        return Balance(pool, nuisances, center, scale, linear, axes, curved, crossed / crossed.norm(), level)

    def __call__(self, observations: Tensor, actions: Tensor, steps: Tensor, policy: Tensor, q: Tensor) -> Tensor:
        """[N, M], where the `policy` takes the given actions and q has the given values."""
        inputs = self.pool.inputs(observations, actions, steps)
        z, clock = ((inputs - self.center) / self.scale).tensor_split([len(self.axes)], 1)
        departures = (self.pool.support.clip(actions) - policy) / self.nuisances.behavior.noise
        main = z @ self.axes
        first, second = torch.triu_indices(main.shape[1], main.shape[1], device=z.device)
        trunk = self.nuisances.q.trunk
        functions = [
            _FREE * torch.nn.functional.pad(clock, (0, 1), value=3.0),
            z @ self.linear,
            main[:, first] * main[:, second] / 2**0.5,
            departures,
            departures**2 * self.curved / 2**0.5,
            (departures[:, :, None] * (z @ self.crossed)[:, None]).flatten(1),
            3 * ((q - self.level[0]) / self.level[1]).to(z)[:, None],
            z[:, :0] if trunk is None else trunk(inputs),
        ]
        return torch.cat(functions, 1)
