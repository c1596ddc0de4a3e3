"""The fitted-Q network: a trunk φ(s, a) with a q head. Its d^q head is solved on the same trunk."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..networks.ensemble import ALL, EnsembleMLP
from ..networks.supervised import Plan, schedule
from ..networks.tensors import spread
from ..problem.pool import Pool
from ..settings import budgets
from .backups import Backups

Source = Callable[[int], Backups]  # so many fresh backups for each fold


class QNetwork(nn.Module):
    """q for every fold, on the scale of the logged returns."""

    center: Tensor
    scale: Tensor
    rewards: Tensor

    def __init__(self, pool: Pool, width: int) -> None:
        super().__init__()
        self.pool, rows, members = pool, pool.rows, pool.members()
        inputs = pool.inputs(rows.observations, rows.actions, rows.steps)
        sizes, generator = [width, width, 1], pool.generator("q")
        self.network = EnsembleMLP([inputs[m] for m in members], sizes, generator, nn.functional.silu, soap=True)
        returns = rows.returns_to_go().to(inputs)
        self.register_buffer("center", torch.stack([returns[m].mean(0, True) for m in members]))
        self.register_buffer("scale", torch.stack([spread(returns[m, None]) for m in members]))
        self.register_buffer("rewards", torch.stack([rows[m].reward_range(pool.estimand) for m in members]))

    def forward(self, inputs: Tensor, members: Any = ALL, dtype: torch.dtype | None = None) -> Tensor:
        return self.center[members] + self.scale[members] * self.network(inputs, members, dtype)[..., 0]

    def attainable(self, values: Tensor, steps: Tensor) -> Tensor:
        """Values [K, n], held to what the logged rewards can add up to. Off the data they would run away."""
        remaining = self.pool.estimand.remaining(steps).to(values)
        return values.clamp(self.rewards[:, :1] * remaining, self.rewards[:, 1:] * remaining)

    def targets(self, backups: Backups, dtype: torch.dtype | None = None) -> Tensor:
        onward = self.attainable(self(backups.successors, ALL, dtype), backups.steps)
        return backups.rewards + backups.discounts * onward

    def iterate(self, sources: Sequence[Source], plan: Plan) -> Tensor:
        """Fitted-Q iteration, with an equal part of each batch from each source.

        Returns how far the mean value moved over the last quarter of the steps, [K].
        """
        workers, dtype, turns = self.pool.workers, self.network.precision, budgets.STEPS_PER_TARGET
        each = max(plan.batch_size // len(sources), workers.size)
        mine = workers.share(torch.arange(turns * each * len(sources)).view(-1, turns).T).T.flatten()

        def loss(x: Tensor, y: Tensor) -> Tensor:
            return (((self(x, ALL, dtype) - y) / self.scale) ** 2).mean(1)

        probe = sources[0](1024).successors
        earlier = self(probe).mean(1)
        for step in range(plan.steps):
            if step % turns == 0:
                backups = Backups.join([source(turns * each) for source in sources], mine)
                targets = self.targets(backups, dtype)
            batch = slice(step % turns, None, turns)
            rate = plan.rate * schedule(step, plan.steps)
            self.network.descend(partial(loss, backups.inputs[:, batch], targets[:, batch]), rate, workers)
            if step == 3 * plan.steps // 4:
                earlier = self(probe).mean(1)
        self.network.check()
        return self(probe).mean(1) - earlier

    def blend(self, earlier: list[Tensor], aside: Backups) -> Tensor:
        """Move each fold's weights back toward `earlier` ones, as far as best predicts the backups set `aside`.

        The targets are those of the middle, so that neither end is judged by its own values. Returns the share [K]
        that the present weights keep.
        """
        later = [p.clone() for p in self.network.parameters()]

        def move(shares: Tensor) -> None:
            for parameter, start, end in zip(self.network.parameters(), earlier, later, strict=True):
                parameter.copy_(start.lerp(end, shares.reshape(-1, 1, 1)))

        shares, errors = torch.linspace(0, 1, budgets.BLENDS).to(self.center), []
        move(shares.mean())
        targets = self.targets(aside)
        for share in shares:
            move(share)
            errors.append((self(aside.inputs) - targets).square().mean(1))
        move(best := shares[torch.stack(errors).argmin(0)])
        return best


@dataclass(frozen=True)
class FoldQ:
    """One fold's member of the network, as a QFunction."""

    network: QNetwork
    k: int
    ridge = 1e-5

    def __call__(self, observations: Tensor, actions: Tensor, steps: Tensor) -> Tensor:
        return self.network(self.network.pool.inputs(observations, actions, steps), self.k)

    def features(self, observations: Tensor, actions: Tensor, steps: Tensor) -> Tensor:
        hidden = self.network.network.trunk(self.network.pool.inputs(observations, actions, steps), self.k)
        return nn.functional.pad(hidden, (0, 1), value=1.0)
