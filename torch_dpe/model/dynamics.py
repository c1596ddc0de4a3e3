"""A one-step model of the logs. It does not depend on the policy, and is fitted once."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from ..data.transitions import following
from ..networks.descent import Plan
from ..networks.fitted import ALL, of_fold
from ..networks.regression import Design
from ..networks.sampling import evenly
from ..networks.tensors import chunked
from ..problem.pool import Pool
from ..runtime.cores import side_by_side
from ..settings import budgets, thresholds
from .columns import Columns
from .invariants import Invariants
from .outcomes import Inputs, Move, Outcomes
from .shocks import Shocks
from .terminal_limits import TerminalLimits
from .usual import Usual


class Dynamics(Outcomes):
    """For each fold: the successor's mean and spread, the expected outcomes, and the chance that the episode ends."""

    columns: Columns

    def __init__(self, pool: Pool, usual: Usual) -> None:
        super().__init__(pool, usual)
        rows, moved = pool.rows, pool.rows.discounts > 0
        self.columns = Columns.of(
            self._sources(rows.observations, rows.actions)[moved], following(rows.observations)[moved]
        )
        self.invariants = Invariants.of(rows.observations, self.columns.smooth)
        self.terminal = TerminalLimits()

    def _load_from_state_dict(self, *arguments: Any) -> None:  # type: ignore[override]
        self._forget_the_noise()
        super()._load_from_state_dict(*arguments)

    def _forget_the_noise(self) -> None:
        """It follows from the weights."""
        for name in ("shocks", "noiseless"):
            vars(self).pop(name, None)

    def _sources(self, observations: Tensor, actions: Tensor) -> Tensor:
        return torch.cat([observations, self.pool.support.clip(actions)], -1)

    def fit(self, design: Design, plan: Plan) -> None:
        pool, rows, outcomes = self.pool, self.pool.rows, self.pool.rows.outcomes
        moved, free = rows.discounts[:, None] > 0, pool.estimand.goes_on(rows.steps)[:, None]
        ended = free & ~moved
        changes = following(rows.observations) - self._sources(rows.observations, rows.actions)[:, self.columns.sources]
        # The last step's outcomes are outputs of their own, so that a prize or a penalty stays tied to its ending.
        parts = [(outcomes, ~ended), (outcomes, ended), (ended.to(outcomes), free), (changes, moved)]
        outputs, known = torch.cat([x for x, _ in parts], 1), torch.cat([y.expand_as(x) for x, y in parts], 1)
        inputs = self._logged()
        if not (design.shared or self.forecast.fitted):  # a shared network's hidden units forecast as it is
            self._fit_forecast(inputs)
        self._regress(inputs, outputs, known, design, plan)

        seen = torch.cat([rows.observations, outcomes], -1)
        extremes = torch.stack([torch.stack(seen[pool.trains(k)].aminmax(dim=0)) for k in range(pool.folds)])
        outward = thresholds.ROLLOUT_MARGIN * (extremes - extremes.flip(1))
        open_ended = nn.functional.pad(~self.columns.piles, (0, outcomes.shape[1]))
        members = pool.members(rows.usable & free[:, 0] if ended[rows.usable].any() else None)
        found = list(side_by_side([partial(self._on_logs, k, x) for k, x in enumerate(members)], pool.parallel))
        noisiest = [x.kthvalue(math.ceil(thresholds.USUAL_NOISE * len(x)), 0, True).values for _, x in found]
        self.keep(limits=(extremes + outward * open_ended)[:, :, None], noisiest=torch.stack(noisiest))
        if ended[rows.usable].any():
            states = (rows.observations[x] for x in pool.members())
            samples = zip(states, (ended[x, 0] for x in members), (x for x, _ in found), strict=True)
            self.terminal.fit(samples, self.limits[:, :, 0, : len(self.columns.sources)], self.columns.piles)
        self._forget_the_noise()

    def _fit_forecast(self, inputs: Inputs) -> None:
        rows, members = self.pool.rows, self.pool.members(self.pool.rows.discounts > 0)
        if all(map(len, members)):
            samples = [(of_fold(inputs, k)(x), rows.observations[x + 1]) for k, x in enumerate(members)]
            self.forecast.fit(samples, self._first_action, torch.cat([self.columns.smooth, self.columns.discrete]))

    @property
    def _first_action(self) -> int:
        """Its place among the inputs, after the state and μ."""
        return self.usual.regression.relevant.shape[-1] + self.pool.rows.actions.shape[1]

    def forward(self, observations: Tensor, actions: Tensor, steps: Tensor, folds: slice = ALL) -> Tensor:
        """The outcomes of going on and of ending, the chance of that, and the successor's mean and spread."""
        mean, deviation = self.regression(self.inputs(observations, actions, steps, folds), folds)
        states = observations.shape[-1]
        successors = self._sources(observations, actions).index_select(-1, self.columns.sources) + mean[..., -states:]
        return torch.cat([mean[..., :-states], successors, deviation[..., -states:]], -1)

    def _successor(self, prediction: Tensor) -> tuple[Tensor, ...]:
        """Its mean and its spread."""
        return prediction[..., -2 * len(self.columns.sources) :].chunk(2, -1)

    def _on_logs(self, k: int, chosen: Tensor) -> tuple[Tensor, ...]:
        rows = self.pool.rows
        return self._successor(
            chunked(of_fold(self, k), *(x[chosen] for x in (rows.observations, rows.actions, rows.steps)), dtype=None)
        )

    @cached_property
    def shocks(self) -> Shocks:
        """Standardised residuals, and beside them the numbers that round each discrete column as it was logged."""
        pool, columns, forecasts, residuals = self.pool, self.columns, [], []
        for k, rows in enumerate(pool.members(moved := pool.rows.discounts > 0)):
            generator = pool.generator("shocks", k)
            rows = rows if len(rows) else moved.nonzero()[:, 0]
            rows = rows[torch.randperm(len(rows), generator=generator)[: budgets.SHOCK_ROWS]]
            (mean, deviation), logged = self._on_logs(k, rows), pool.rows.observations[rows + 1]
            deviation = deviation.minimum(self.noisiest[k])
            residual = (logged - mean) / deviation.where(deviation > 0, torch.inf)
            residual[:, columns.discrete[columns.binary]] = 0  # their mean is their chance, and rounding does the rest
            chance, happened = columns.between(mean)[2], columns.between(logged)[2] > 0.5
            uniform = torch.rand(len(rows), len(columns.discrete), generator=generator).to(mean)
            as_logged = torch.where(happened, chance * uniform, chance + (1 - chance) * uniform)
            forecasts.append(torch.cat([mean, deviation], -1))
            residuals.append(torch.cat([residual, as_logged.where(columns.binary, uniform)], -1))
        return Shocks.of(forecasts, residuals, torch.arange(residuals[0].shape[1]).to(mean) < mean.shape[1])

    @cached_property
    def noiseless(self) -> Tensor:
        """Which columns [S] have residuals that are mostly the model's own misfit, as in a simulator or a robot.

        Fits to different episodes disagree by about their misfit, and by far less than real noise. A roll-out suffers
        the misfit anyway, and drawing it again as chance would knock over a walker who never falls.
        """
        pool, rows = self.pool, self.pool.rows
        chosen = evenly((rows.discounts > 0) & (pool.fold >= 0), budgets.SLOPE_ROWS)
        means, deviations = map(torch.stack, zip(*(self._on_logs(k, chosen) for k in range(pool.folds)), strict=True))
        unseen = pool.fold[chosen], torch.arange(len(chosen), device=chosen.device)
        unit = deviations[unseen].where(deviations[unseen] > 0, torch.inf)
        residuals = ((rows.observations[chosen + 1] - means[unseen]) / unit).square().mean(0)
        # The folds share most of their training rows, so each one's own error is K − 1 times what shows.
        apart = (pool.folds - 1) * ((means - means.roll(1, 0)) / unit).square().mean((0, 1))
        return (apart > thresholds.MOSTLY_MISFIT * residuals).index_fill(0, self.columns.discrete, False)

    def step(
        self,
        observations: Tensor,
        actions: Tensor,
        steps: Tensor,
        uniform: Tensor,
        folds: slice = ALL,
        misfit: float = 0,
    ) -> Move:
        """The noiseless columns get their residuals times `misfit`."""
        return self.draw(self(observations, actions, steps, folds), steps, uniform, folds, misfit)

    def draw(self, prediction: Tensor, steps: Tensor, uniform: Tensor, folds: slice = ALL, misfit: float = 0) -> Move:
        """The successor that `uniform` picks, the expected outcomes, and the discount on what follows."""
        (mean, deviation), estimand, size = self._successor(prediction), self.pool.estimand, len(self.columns.sources)
        outcomes, ends = prediction[..., : -2 * size - 1], prediction[..., -2 * size - 1]
        deviation = deviation.minimum(self.noisiest[folds])  # off the data the network's spread means nothing
        shock = self.shocks.draw(torch.cat([mean, deviation], -1), uniform, folds)
        deviation = deviation.where(~self.noiseless, misfit * deviation)
        successors = self.invariants.restore(torch.addcmul(mean, deviation, shock[..., :size]))
        free = estimand.goes_on(steps)
        low, high = self.limits[folds].unbind(1)
        if self.terminal.fitted:
            ends = ends.masked_fill(self.terminal.beyond(successors, folds), 1)
        successors = self.columns.snap(successors.clamp(low[..., :size], high[..., :size]), shock[..., size:])
        going_on, ending = map(partial(torch.clamp, min=low[..., size:], max=high[..., size:]), outcomes.chunk(2, -1))
        return successors, torch.lerp(going_on, ending, (ends * free)[..., None]), estimand.gamma * (1 - ends) * free

    def _copies(self) -> Tensor:
        """Which observation or action [S, S + A] each successor starts from."""
        sources = self.columns.sources
        return nn.functional.one_hot(sources, len(sources) + self.pool.rows.actions.shape[1]) > 0

    def matters(self) -> Tensor:
        """Those that bear on an outcome or an ending, and those that bear on such a one a step later."""
        bearing, states = self._bearing(), len(self.columns.sources)
        found, onward = bearing[:, :-states].any(1), bearing[:, -states:] | self._copies()[:, :states]
        while not torch.equal(found, more := found | (onward & found[..., None]).any(1)):
            found = more
        return found

    def moved(self) -> tuple[Tensor, Tensor]:
        """Which observations [S] the actions move, at once or later, and which bear on those. Most folds must agree."""
        states, copies = len(self.columns.sources), self._copies()
        direct = self.regression.relevant[:, -states:, self._first_action :].any(-1)
        found, onward = (2 * x.sum(0) >= self.pool.folds for x in (direct, self._bearing()[:, -states:]))
        found, onward = found | copies[:, states:].any(1), onward | copies[:, :states]
        while not torch.equal(found, more := found | (onward & found).any(1)):
            found = more
        return found, onward[found].any(0)
