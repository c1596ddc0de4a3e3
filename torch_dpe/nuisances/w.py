"""The marginal-ratio network: a trunk χ(s) with a softmax output. Its w and d^w heads are a FlowHead."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..networks.ensemble import ALL, EnsembleMLP
from ..networks.sampling import draw
from ..networks.supervised import Plan, schedule
from ..networks.tensors import chunked
from ..problem.pool import Pool
from ..runtime.workers import Workers
from ..settings import budgets
from .d_w import FlowHead
from .interface import Basis
from .time_blocks import TimeBlocks, block_of, count_blocks


def flow_loss(w: Tensor, arrivals: Tensor, usable: Tensor) -> Tensor:
    """The Poisson loss whose minimiser solves the flow equation, w = E[arrivals | s]."""
    return usable * w - arrivals * w.clamp(min=1e-12).log()


class RatioNetwork(nn.Module):
    """For each fold, a soft partition of the states: k-means cells, which a network then bends to fit w."""

    centers: Tensor
    temperature: Tensor

    def __init__(self, pool: Pool, cells: int, width: int, softness: float) -> None:
        super().__init__()
        rows, members, generator = pool.rows, pool.members(), pool.generator("ratio")
        self.network = EnsembleMLP([rows.observations[m] for m in members], [width, cells], generator)
        states = self.network.standardize(rows.observations[draw(members, budgets.CLUSTER_ROWS, generator)])
        centers = states[:, :cells]
        for _ in range(budgets.CLUSTER_ROUNDS):
            distances, nearest = torch.cdist(states, centers).min(-1)
            belongs = nn.functional.one_hot(nearest, cells).to(states).mT
            sizes = belongs.sum(-1, keepdim=True)
            centers = torch.where(sizes > 0, belongs @ states / sizes.clamp(min=1), centers)
        self.register_buffer("centers", centers)
        spacing = (distances**2).mean(1)[:, None, None]
        self.register_buffer("temperature", (softness * spacing / states.shape[-1] ** 0.5).clamp(min=1e-3))

    def forward(self, observations: Tensor, members: Any = ALL) -> Tensor:
        states, centers = self.network.standardize(observations, members), self.centers[members]
        closeness = (2 * states @ centers.mT - (centers**2).sum(-1).unsqueeze(-2)) / self.temperature[members]
        logits = closeness + self.network(observations, members)
        # The floor keeps denormal numbers, which are slow, out of the sums.
        return (logits - logits.detach().amax(-1, keepdim=True)).clamp(min=-30).softmax(-1)

    def basis(self, k: int) -> Basis:
        return Basis(lambda observations, steps: self(observations, k), partition=True)

    def fit(self, pool: Pool, ratios: list[Tensor], starts: Tensor, reach: float, plan: Plan) -> None:
        """Alternate solving the w head and training the trunk under it. `ratios` holds each fold's ρ [N]."""
        generator = pool.generator("ratio fit", int(self.network.updates))
        members = [first_episodes(pool, k) for k in range(pool.folds)]
        count = count_blocks(pool.estimand.horizon, min(map(len, members)), self.centers.shape[1])
        block = block_of(pool.rows.steps, pool.estimand.horizon, count)
        folds = torch.arange(pool.folds, device=block.device)[:, None]

        def solve(k: int) -> tuple[Tensor, Tensor]:
            rows, rho, start = pool.rows[members[k]], ratios[k][members[k]], starts[members[k]]
            features = chunked(partial(self, members=k), rows.observations, dtype=None)
            blocks = TimeBlocks(rows.steps, pool.estimand.horizon, count)
            flow = FlowHead(features, True, rows, rho, start, reach, blocks, Workers())
            arrivals = start + (flow.arriving(features)[:, 0] * rho).roll(1)
            return flow.head[..., 0], torch.zeros_like(starts).index_copy(0, members[k], arrivals)

        def loss(batch: Tensor, heads: Tensor, arrivals: Tensor) -> Tensor:
            w = (self(pool.rows.observations[batch]) * heads[folds, block[batch]]).sum(-1)
            return flow_loss(w, arrivals[folds, batch], pool.rows.usable[batch]).mean(1)

        for step in range(plan.steps):
            if step % budgets.STEPS_PER_SOLVE == 0:
                solved = [torch.stack(x).to(self.centers) for x in zip(*map(solve, range(pool.folds)), strict=True)]
            batch = pool.workers.share(draw(members, plan.batch_size, generator))
            self.network.descend(partial(loss, batch, *solved), plan.rate * schedule(step, plan.steps), pool.workers)
        self.network.check()


def first_episodes(pool: Pool, k: int) -> Tensor:
    """The rows of fold k's first training episodes, up to about `budgets.SOLVE_ROWS`. The pool's order is random."""
    rows = pool.trains(k).nonzero()[:, 0]
    later_starts = pool.rows.first[rows[budgets.SOLVE_ROWS :]].nonzero()
    return rows[: budgets.SOLVE_ROWS + int(later_starts[0])] if len(later_starts) else rows
