"""The fitted-Q network: a trunk φ(s, a) with a q head for each outcome. Its d^q head is solved on the same trunk."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..data.transitions import Estimand
from ..formulas.scores import traced
from ..model.rollouts import Rollouts
from ..networks.descent import Plan, descend
from ..networks.fitted import ALL, Fitted, Scaler, of_fold
from ..networks.mlp import MLPs
from ..networks.sampling import stretches, take
from ..problem.pool import Pool
from ..problem.target import Target
from ..settings import budgets

Place = Sequence[Tensor]  # observations, actions and steps
Source = Callable[[int], tuple[Tensor, Tensor]]  # so many standardised inputs for each fold, and fresh targets for them


def stretch_length(estimand: Estimand) -> int:
    """How many logged steps a target adds up. Each brings its noise, so a short horizon takes fewer."""
    span = float(estimand.remaining(torch.zeros(())))
    return max(1, min(budgets.STRETCH, int(span / budgets.STRETCHES_AHEAD)))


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

    def _onward(self, there: Place) -> Tensor:
        """The value to bootstrap from. Off the data, it would run away from what the logged outcomes can add up to."""
        centred = self._centred(self.scaler(self.pool.inputs(*there)), quick=True)
        return centred.clamp(*self.ranges * self.pool.estimand.remaining(there[2])[..., None].to(centred))

    def _above_level(self, sums: Tensor, discounts: Tensor, steps: Tensor, later: Tensor) -> Tensor:
        """What is left of the outcomes' `sums` between two steps, once the level is taken off."""
        before, after = (self.pool.estimand.remaining(x) for x in (steps, later))
        return (sums + self.level * (discounts * after - before)[..., None]).to(self.ranges)

    def logged(self, pool: Pool, target: Target, exploration: Tensor, generator: torch.Generator) -> Source:
        """Stretches of episodes as they happened. A target takes in later steps as far as they acted as τ would."""
        rows, length = pool.rows, stretch_length(pool.estimand)
        own = torch.stack([target.of_fold(k).on(rows) for k in range(len(target.policies))]).expand(pool.folds, -1, -1)
        departures = (pool.warp(pool.support.clip(rows.actions)) - pool.warp(own)) / (budgets.TRACE_WIDTH * exploration)
        traces = (-departures.square().mean(-1) / 2).exp()
        # Unusable rows keep stretches whole. With a clock they pile up at one step, so single steps skip them.
        skips = length == 1 and pool.estimand.horizon is not None
        members, outcomes = pool.members(rows.usable | (not skips)), rows.outcomes

        def source(count: int) -> tuple[Tensor, Tensor]:
            chosen = stretches(members, -(-count // length), length, generator).flatten(1)
            after, discounts = (chosen + 1) % len(rows), take(rows.discounts, chosen)
            actions = target.kernel.sample(own.take_along_dim(after[..., None], 1), target.smoothing, generator)
            here = [take(x, chosen) for x in (rows.observations, rows.actions, rows.steps)]
            there = take(rows.observations, after), actions, take(rows.steps, after)
            q = self._centred(inputs := self.scaler(pool.inputs(*here)), quick=True)
            rewards = self._above_level(take(outcomes, chosen), discounts, here[2], there[2])
            residuals = (rewards + discounts[..., None].to(q) * self._onward(there) - q) * rows.usable[chosen, None]
            decays = (discounts.to(q) * traces.gather(1, after))[..., None]
            targets = q + traced(*(x.unflatten(1, (length, -1)) for x in (residuals, decays))).flatten(1, 2)
            return inputs[:, :count], targets[:, :count]

        return source

    def rolled(self, path: Rollouts, generator: torch.Generator) -> Source:
        """From each step in the first half of the roll-outs to their ends, so that every target looks well ahead."""
        (sums, carried), half = path.jumps(), (len(path.discounts) + 1) // 2
        ends = (x.expand(half, *x.shape) for x in path.at(-1))
        *here, sums, carried, s, a, t = (
            x.transpose(0, 1).flatten(1, 2) for x in (*path.at(slice(half)), sums[:half], carried[:half], *ends)
        )
        inputs = self.scaler(self.pool.inputs(*here))
        columns = inputs, self._above_level(sums, carried, here[2], t), carried[..., None].to(inputs), s, a, t

        def source(count: int) -> tuple[Tensor, Tensor]:
            chosen = torch.randint(t.shape[1], (count,), generator=generator).to(t.device)
            inputs, rewards, discounts, *there = (x.index_select(1, chosen) for x in columns)
            return inputs, rewards + discounts * self._onward(there)

        return source

    def iterate(self, sources: Sequence[Source], plan: Plan) -> Tensor:
        """Fitted-Q iteration, with an equal part of each batch from each source.

        Returns how far the mean value moved over the last quarter of the steps, [K].
        """
        workers, turns, each = self.pool.workers, budgets.STEPS_PER_TARGET, -(-plan.batch_size // len(sources))
        probe, levels = sources[0](1024)[0], []
        batches: list[Tensor] = []

        def loss(step: int) -> Tensor:
            with torch.no_grad():
                if step in (0, 3 * plan.steps // 4):
                    levels.append(self._centred(probe)[..., 0].mean(1))
                if step % turns == 0:
                    batches[:] = (torch.cat(x, 1) for x in zip(*(x(turns * each) for x in sources), strict=True))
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
