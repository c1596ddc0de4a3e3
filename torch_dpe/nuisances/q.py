"""The fitted-Q network: a trunk φ(s, a) with a q head for each outcome. Its d^q head is solved on the same trunk."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..model.rollouts import Rollouts
from ..networks.descent import Plan, descend
from ..networks.fitted import ALL, Fitted, Scaler, of_fold
from ..networks.mlp import MLPs
from ..networks.sampling import draw, take
from ..problem.pool import Pool
from ..problem.target import Target
from ..settings import budgets

Place = Sequence[Tensor]  # observations, actions and steps


class Backups(NamedTuple):
    """The network's value at `inputs` should be `sums` + `discounts` · its value at `successors`."""

    inputs: Tensor
    sums: Tensor
    discounts: Tensor
    successors: Tensor
    remaining: Tensor  # the discounted steps ahead of the successors


Source = Callable[[int], Backups]  # so many fresh backups for each fold


class QNetwork(Fitted):
    """q for every fold. It learns only what a step earns above the mean, so a constant in the rewards is harmless."""

    def __init__(self, pool: Pool) -> None:
        super().__init__()
        self.pool, self.scaler, self.returns, self.network = pool, Scaler(), Scaler(), MLPs()

    def start(self, width: int, gates: Tensor) -> None:
        """`gates` [K, S] are those of the observations."""
        pool, rows, members = self.pool, self.pool.rows, self.pool.members()
        inputs, own = pool.inputs(rows.observations, rows.actions, rows.steps), [rows[x] for x in members]
        level = torch.stack([x.level(pool.estimand) for x in own])
        self.scaler.fit(inputs[x] for x in members)
        self.returns.fit(rows.sums_to_go(level[k])[x].to(inputs) for k, x in enumerate(members))
        ranges = torch.stack([x.outcome_range(pool.estimand) for x in own], 1) - level
        self.keep(level=level[:, None], ranges=ranges[:, :, None].to(inputs))
        gates = nn.functional.pad(gates, (0, inputs.shape[1] - gates.shape[1]), value=1.0)
        self.network.start(gates[:, None].to(inputs), [width, width, level.shape[1]], [(pool.seed, "q")])

    def _centred(self, standard: Tensor, folds: slice = ALL, quick: bool = False) -> Tensor:
        return torch.addcmul(
            self.returns.center[folds], self.returns.scale[folds], self.network(standard, folds, quick)[:, 0]
        )

    def forward(self, observations: Tensor, actions: Tensor, steps: Tensor, folds: slice = ALL) -> Tensor:
        centred = self._centred(self.scaler(self.pool.inputs(observations, actions, steps), folds), folds)
        return centred + self.level[folds] * self.pool.estimand.remaining(steps)[..., None]

    def trunk(self, observations: Tensor, actions: Tensor, steps: Tensor, folds: slice = ALL) -> Tensor:
        return self.network.trunk(self.scaler(self.pool.inputs(observations, actions, steps), folds), folds)[:, 0]

    def _backups(self, here: Place, sums: Tensor, discounts: Tensor, there: Place) -> Backups:
        before, after = (self.pool.estimand.remaining(place[2])[..., None] for place in (here, there))
        sums = sums + self.level * (discounts[..., None] * after - before)
        inputs, successors = (self.scaler(self.pool.inputs(*place)) for place in (here, there))
        return Backups(inputs, sums.to(inputs), discounts[..., None].to(inputs), successors, after.to(inputs))

    def logged(self, pool: Pool, target: Target, generator: torch.Generator) -> Source:
        """Steps as they happened."""
        rows, members, outcomes = pool.rows, pool.members(), pool.rows.outcomes
        own = torch.stack([target.of_fold(k).on(rows) for k in range(len(target.policies))]).expand(pool.folds, -1, -1)

        def source(count: int) -> Backups:
            chosen = draw(members, count, generator)
            after = (chosen + 1) % len(rows)
            actions = target.kernel.sample(own.take_along_dim(after[..., None], 1), target.smoothing, generator)
            here = [take(x, chosen) for x in (rows.observations, rows.actions, rows.steps)]
            there = take(rows.observations, after), actions, take(rows.steps, after)
            return self._backups(here, take(outcomes, chosen), take(rows.discounts, chosen), there)

        return source

    def rolled(self, path: Rollouts, generator: torch.Generator) -> Source:
        """From each step in the first half of the roll-outs to their ends, so that every target looks well ahead."""
        (sums, carried), half = path.jumps(), (len(path.discounts) + 1) // 2
        ends = (x.expand(half, *x.shape) for x in path.at(-1))
        *here, sums, carried, s, a, t = (
            x.transpose(0, 1).flatten(1, 2) for x in (*path.at(slice(half)), sums[:half], carried[:half], *ends)
        )
        backups = self._backups(here, sums, carried, (s, a, t))

        def source(count: int) -> Backups:
            chosen = torch.randint(t.shape[1], (count,), generator=generator).to(t.device)
            return Backups(*(x.index_select(1, chosen) for x in backups))

        return source

    def iterate(self, sources: Sequence[Source], plan: Plan) -> Tensor:
        """Fitted-Q iteration, with an equal part of each batch from each source.

        Returns how far the mean value moved over the last quarter of the steps, [K].
        """
        workers, turns, each = self.pool.workers, budgets.STEPS_PER_TARGET, -(-plan.batch_size // len(sources))
        probe, levels = sources[0](256).successors, []
        batches: list[Tensor] = []

        def loss(step: int) -> Tensor:
            with torch.no_grad():
                if step in (0, 3 * plan.steps // 4):
                    levels.append(self._centred(probe)[..., 0].mean(1))
                if step % turns == 0:
                    inputs, sums, discounts, successors, remaining = (
                        torch.cat(x, 1) for x in zip(*(source(turns * each) for source in sources), strict=True)
                    )
                    # Off the data, values would run away from what the logged outcomes can add up to.
                    onward = self._centred(successors, quick=True).clamp(*self.ranges * remaining)
                    batches[:] = inputs, sums + discounts * onward
            x, y = (column[:, step % turns :: turns][:, workers.rank :: workers.size] for column in batches)
            return ((self._centred(x, quick=True) - y) / self.returns.scale).square().sum() / (each * len(sources))

        descend(self.network, loss, plan, workers)
        last = self._centred(probe)[..., 0].mean(1)
        return last - (levels[-1] if levels else last)


@dataclass(frozen=True)
class Features:
    """What one fold's d^q is solved on."""

    network: QNetwork
    k: int
    ridge = 1e-5

    def features(self, observations: Tensor, actions: Tensor, steps: Tensor) -> Tensor:
        return nn.functional.pad(of_fold(self.network.trunk, self.k)(observations, actions, steps), (0, 1), value=1.0)
