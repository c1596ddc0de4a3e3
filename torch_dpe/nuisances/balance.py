"""The functions on which the weights are calibrated: those that q's error could be.

They are richer than q's own features. Their sizes act as a prior, since the calibration has one ridge for all of them.
"""

from __future__ import annotations

from contextlib import suppress

import torch
from torch import Tensor

from ..networks.fitted import of_fold
from ..networks.tensors import spread
from ..policies.wrapping import CHUNK
from ..problem.pool import Pool
from ..settings import budgets
from .interface import Nuisances

_FREE = 30.0  # the size of the level and the clock, which the ridge should not hold back
_LEAST_RELEVANCE = 0.01  # an input that q ignores may yet be one that it should not


def value_slopes(pool: Pool, nuisances: Nuisances) -> Tensor:
    """q's slopes [n, S + A] on a sample of rows, for a change of one standard deviation in each input."""
    k = int(pool.fold[pool.fold >= 0].min())
    rows, found = pool.rows[(pool.fold == k).nonzero()[: budgets.SLOPE_ROWS, 0]], []
    with (
        torch.enable_grad(),
        suppress(RuntimeError),
    ):  # a user's q may be made with NumPy; then every input counts alike
        x = torch.cat([rows.observations, pool.support.clip(rows.actions)], 1).requires_grad_()
        for values in of_fold(nuisances.q.values, k)(*x.tensor_split([rows.observations.shape[1]], 1), rows.steps).T:
            slopes = torch.autograd.grad(values.sum(), x, retain_graph=True)[0].nan_to_num(0, 0, 0) * spread(x.detach())
            found += [slopes / slopes.norm()] if slopes.any() else []
    return torch.cat(found) if found else torch.eye(x.shape[1]).to(x)


class Balance:
    """The level, the clock, the inputs, their main products, μ, the action's departure from τ, q and its trunk."""

    def __init__(self, pool: Pool, nuisances: Nuisances) -> None:
        self.pool, self.nuisances, self.first = pool, nuisances, int(pool.fold[pool.fold >= 0].min())
        rows, slopes = pool.rows, value_slopes(pool, nuisances).double()
        inputs, states = pool.inputs(rows.observations, rows.actions, rows.steps), rows.observations.shape[1]
        self.center, self.scale = inputs.mean(0), spread(inputs)
        relevance = slopes.norm(dim=0).to(inputs)
        sizes = (relevance / relevance.max() + _LEAST_RELEVANCE).sqrt()

        def most_relevant(among: int, count: int) -> Tensor:
            return sizes.diag()[:, sizes[:among].argsort(descending=True, stable=True)[:count].sort().values]

        self.linear = most_relevant(len(sizes), budgets.BALANCED_INPUTS)
        crossed = most_relevant(states, max(1, budgets.BALANCED_PRODUCTS // rows.actions.shape[1]))
        self.crossed, self.curved = crossed / crossed.norm(), sizes[states:] / sizes[states:].max()
        strengths, axes = (x[..., -budgets.BALANCED_AXES :].to(inputs) for x in torch.linalg.eigh(slopes.T @ slopes))
        axes = axes * (strengths / strengths[-1]).clamp(min=0) ** 0.25  # the directions in which q changes most
        self.axes = axes / spread(((inputs - self.center) / self.scale)[:, : len(axes)] @ axes[:, -1:])
        self.level = rows.level(pool.estimand)
        sums = rows.sums_to_go(self.level)[rows.usable]
        self.returns, self.action_columns = (sums.mean(0), spread(sums)), slice(states, len(sizes))
        self.noise = nuisances.behavior.noise.where(~pool.warp.bent, self.scale[self.action_columns])

    def __call__(
        self, k: int, observations: Tensor, actions: Tensor, steps: Tensor, policy: Tensor, usual: Tensor
    ) -> Tensor:
        """[N, M] for fold k, where the `policy` takes the given actions and μ is `usual`."""
        pool, q, place, own = self.pool, self.nuisances.q, (observations, actions, steps), self.action_columns
        inputs = pool.inputs(*place)
        z, clock = ((inputs - self.center) / self.scale).tensor_split([len(self.axes)], 1)
        departures, main = (inputs[:, own] - pool.warp(policy)) / self.noise, z @ self.axes
        first, second = torch.triu_indices(main.shape[1], main.shape[1], device=z.device)
        values = of_fold(q.values, k)(*place) - self.level * pool.estimand.remaining(steps)[:, None]
        functions = [
            _FREE * torch.nn.functional.pad(clock, (0, 1), value=3.0),
            z @ self.linear,
            main[:, first] * main[:, second] / 2**0.5,
            (usual - self.center[own]) / self.scale[own],
            departures,
            departures**2 * self.curved / 2**0.5,
            (departures[:, :, None] * (z @ self.crossed)[:, None]).flatten(1),
            pool.support.piles(actions),
            3 * ((values - self.returns[0]) / self.returns[1]).to(z),
            of_fold(q.trunk, self.first)(*place),
        ]
        return torch.cat(functions, 1)

    @torch.enable_grad()
    def slopes(self, k: int, observations: Tensor, actions: Tensor, steps: Tensor, coefficients: Tensor) -> Tensor:
        """The slopes [C, N, A] in the policy's action of the functions times each of the `coefficients` [C, M].

        If those need a gradient, so do the slopes.
        """
        found, graph = [], coefficients.requires_grad
        for states, own, times in zip(*(x.split(CHUNK) for x in (observations, actions, steps)), strict=True):
            moved = own.detach().requires_grad_()
            basis = self(k, states, moved, times, own, own)
            each = (
                torch.autograd.grad(basis, moved, x.to(basis).expand_as(basis), True, graph)[0] for x in coefficients
            )
            found.append(torch.stack(list(each)))
        return torch.cat(found, 1).double()
