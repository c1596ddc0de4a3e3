"""The marginal-ratio network: it learns to tell the states that the policy visits from the logged ones.

Its odds are w. Its gates show which columns matter to that, and in those it lays the cells on which the flow equation
and d^w are solved.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ..networks.descent import Plan, descend
from ..networks.fitted import ALL, Fitted, Scaler
from ..networks.mlp import MLPs
from ..networks.sampling import draw, evenly, take
from ..problem.pool import Pool
from ..settings import budgets

Visits = tuple[Tensor, Tensor, Tensor]  # observations [K, n, S], steps [K, n], and their weights [K, n] for one start


class RatioNetwork(Fitted):
    def __init__(self, pool: Pool) -> None:
        super().__init__()
        self.pool, self.scaler, self.network = pool, Scaler(), MLPs()

    def start(self, width: int, gates: Tensor, cells: int) -> None:
        """`gates` [K, S] are those of the observations."""
        pool, rows = self.pool, self.pool.rows
        inputs = pool.inputs(rows.observations, None, rows.steps)
        self.scaler.fit(inputs[x] for x in pool.members())
        gates = nn.functional.pad(gates, (0, inputs.shape[1] - gates.shape[1]), value=1.0)
        self.network.start(gates[:, None].to(inputs), [width, width, 1], [(pool.seed, "w")])
        self.keep(level=inputs.new_ones(pool.folds, 1))
        self._lay_cells(cells)

    def _standard(self, observations: Tensor, steps: Tensor, folds: slice = ALL) -> Tensor:
        return self.scaler(self.pool.inputs(observations, None, steps), folds)

    def _odds(self, standard: Tensor, folds: slice = ALL) -> Tensor:
        """They level off, since the logs cannot stand in for states that they hardly hold."""
        log_odds = self.network(standard, folds)[:, 0, :, 0].clamp(min=-20)
        return 1 / ((-log_odds).exp() + 1 / budgets.LARGEST_ODDS)

    def forward(self, observations: Tensor, steps: Tensor, folds: slice = ALL) -> Tensor:
        return self.level[folds] * self._odds(self._standard(observations, steps, folds), folds)

    def cells(self, observations: Tensor, steps: Tensor, folds: slice = ALL) -> Tensor:
        """A soft partition of the states, [K, n, C]."""
        points, centers = self._points(observations, folds), self.centers[folds]
        closeness = (2 * points @ centers.mT - centers.square().sum(-1)[:, None]) / self.temperature[folds]
        # The floor keeps denormal numbers, which are slow, out of the sums.
        return (closeness - closeness.amax(-1, keepdim=True)).clamp(min=-30).softmax(-1)

    def _points(self, observations: Tensor, folds: slice = ALL) -> Tensor:
        center, scale, relevance = (
            x[folds, :, : observations.shape[-1]]
            for x in (self.scaler.center, self.scaler.scale, self.network.relevance())
        )
        return (observations - center) / scale * (relevance / relevance.amax(-1, True).clamp(min=1e-30))

    def _lay_cells(self, cells: int) -> None:
        """k-means."""
        pool = self.pool
        points = self._points(
            take(pool.rows.observations, draw(pool.members(), budgets.CLUSTER_ROWS, pool.generator("cells")))
        )
        centers, ties = points[:, :cells], torch.linspace(0, 1e-3, cells).to(points)  # or rounding would break them
        for _ in range(budgets.CLUSTER_ROUNDS):
            squares, nearest = (torch.cdist(points, centers).square() + ties).min(-1)
            belongs = nn.functional.one_hot(nearest, cells).to(points).mT
            sizes = belongs.sum(-1, keepdim=True)
            centers = torch.where(sizes > 0, belongs @ points / sizes.clamp(min=1), centers)
        shares = points.var(1) / points.var(1).sum(1, True).clamp(min=1e-30)
        spacing = squares.mean(1) * shares.square().sum(1).sqrt()  # over the root of the effective dimension
        self.keep(centers=centers, temperature=(budgets.SOFTNESS * spacing).clamp(min=1e-3)[:, None, None])

    def fit(self, pool: Pool, visits: Visits, plan: Plan, generator: torch.Generator) -> None:
        rows, (observations, steps, weights), half = pool.rows, visits, plan.batch_size // 2
        count = min(max(plan.steps * half, budgets.CLUSTER_ROWS), budgets.SOLVE_ROWS)
        theirs = torch.stack([x[evenly(rows.weights[x], count)] for x in pool.members()])
        ours = torch.stack([evenly(x, count) for x in weights])
        visited = self._standard(observations.take_along_dim(ours[..., None], 1), steps.gather(1, ours))
        both = torch.cat([visited, self._standard(take(rows.observations, theirs), take(rows.steps, theirs))], 1)

        def loss(step: int) -> Tensor:
            chosen = pool.workers.share(torch.randint(count, (2, half), generator=generator)) + torch.tensor(
                [[0], [count]]
            )
            ours, theirs = self.network(both.index_select(1, chosen.flatten().to(both.device)))[:, 0].chunk(2, 1)
            return (nn.functional.softplus(-ours) + nn.functional.softplus(theirs)).sum() / half

        if plan.steps:
            descend(self.network, loss, plan, pool.workers)
            self._lay_cells(self.centers.shape[1])
        lengths = torch.stack(
            [rows.mass[x].sum() / (rows.weights * rows.first)[x].sum() for x in map(pool.trains, range(pool.folds))]
        )
        self.keep(level=(weights.sum(1) / lengths / self._odds(both[:, count:]).mean(1))[:, None].to(both))
