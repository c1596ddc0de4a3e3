"""The fitted-Q network: a trunk φ(s, a) with a q head. Its d^q head is a BellmanHead on the same trunk."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .. import budgets
from ..model.rollouts import Rollouts
from ..networks.ensemble import ALL, EnsembleMLP
from ..networks.sampling import draw, take
from ..networks.supervised import schedule
from ..networks.tensors import fast_dtype, spread
from ..problem.pool import Pool
from ..problem.target import Target


class QNetwork(nn.Module):
    """q for every fold, on the scale of the logged returns."""

    center: Tensor
    scale: Tensor
    rewards: Tensor

    def __init__(self, pool: Pool, width: int, sharp: bool) -> None:
        super().__init__()
        self.pool, rows, members = pool, pool.rows, pool.members()
        inputs = pool.inputs(rows.observations, rows.actions, rows.steps)
        self.network = EnsembleMLP(
            [inputs[m] for m in members], [width, width, 1], pool.generator("q"), nn.functional.silu, soap=sharp
        )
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

    def fit(
        self,
        pool: Pool,
        target: Target,
        actions: Tensor,
        path: Rollouts | None,
        *,
        steps: int,
        batch_size: int,
        rate: float,
        generator: torch.Generator,
    ) -> Tensor:
        """Fitted-Q iteration on the logs, where the policy takes `actions`, and on the roll-outs in `path`.

        Returns how far the mean value moved over the last quarter of the steps, [K].
        """
        rows, members, workers = pool.rows, pool.members(), pool.workers
        inputs, dtype = pool.inputs(rows.observations, rows.actions, rows.steps), fast_dtype(rows.observations)
        discounts = rows.discounts.to(inputs)
        folds = torch.arange(pool.folds, device=inputs.device)[:, None]
        if path is not None:
            imagined, (returns, carried) = pool.inputs(path.observations, path.actions, path.steps), path.jumps()

        def logged(count: int) -> tuple[Tensor, ...]:
            now = draw(members, count, generator)
            states, action, when = (take(x, (now + 1) % len(rows)) for x in (rows.observations, actions, rows.steps))
            successors = pool.inputs(states, target.kernel.sample(action, target.smoothing, generator), when)
            return *(take(x, now) for x in (inputs, rows.rewards, discounts)), successors, when

        def rolled(path: Rollouts, count: int) -> tuple[Tensor, ...]:
            # Only the first half of a path, so that every target looks well ahead.
            t = torch.randint((len(returns) + 1) // 2, (pool.folds, count), generator=generator)
            i = torch.randint(returns.shape[-1], (pool.folds, count), generator=generator)
            now, then = (t, folds, i), (-1, folds, i)
            return imagined[now], returns[now], carried[now], imagined[then], path.steps[then]

        def loss(x: Tensor, y: Tensor) -> Tensor:
            return (((self(x, ALL, dtype) - y) / self.scale) ** 2).mean(1)

        probe = logged(1024)[3]
        earlier = self(probe).mean(1)
        count = budgets.STEPS_PER_TARGET * batch_size
        mine = workers.share(torch.arange(count).view(batch_size, -1).T).T.flatten()  # the batches stay interleaved
        for step in range(steps):
            if (turn := step % budgets.STEPS_PER_TARGET) == 0:
                parts = [logged(count)] if path is None else [logged(count // 2), rolled(path, count - count // 2)]
                x, reward, discount, successor, when = (torch.cat(c, 1) for c in zip(*parts, strict=True))
                if workers.size > 1:
                    x, reward, discount, successor, when = (c[:, mine] for c in (x, reward, discount, successor, when))
                y = reward + discount * self.attainable(self(successor, ALL, dtype), when) if discount.any() else reward
            batch = slice(turn, None, budgets.STEPS_PER_TARGET)
            self.network.descend(partial(loss, x[:, batch], y[:, batch]), rate * schedule(step, steps), workers)
            if step == 3 * steps // 4:
                earlier = self(probe).mean(1)
        self.network.check("Q")
        return self(probe).mean(1) - earlier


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
