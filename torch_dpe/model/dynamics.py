"""A one-step model of the logs, whose roll-outs give fitted-Q iteration multi-step targets.

One-step targets multiply q's error in the action by the horizon. Roll-outs take the policy's own actions, so
they do not. The model does not depend on the policy, and is fitted once.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..data.transitions import following
from ..networks.ensemble import ALL
from ..networks.regression import Regression
from ..networks.sampling import take
from ..networks.supervised import Plan
from ..networks.tensors import chunked
from ..problem.pool import Pool
from ..settings import budgets, thresholds
from .columns import Columns
from .invariants import Invariants
from .rollouts import Move
from .shocks import Shocks
from .terminal_limits import TerminalLimits

_LOWEST_LOG_VARIANCE = -12.0


class Prediction(NamedTuple):
    mean: Tensor  # of the successor
    log_variance: Tensor  # likewise, in the regression's units
    rewards: Tensor  # of going on and of ending
    log_odds: Tensor  # of an ending


class Dynamics(nn.Module):
    """For each fold: the successor's mean and spread, the expected reward, and the chance that the episode ends."""

    limits: Tensor
    noisiest: Tensor
    odds: Tensor

    def __init__(self, pool: Pool, hidden: list[int]) -> None:
        super().__init__()
        self.pool, rows, members = pool, pool.rows, pool.members()
        self.moved = rows.discounts > 0
        self.free = pool.estimand.goes_on(rows.steps)  # whether the horizon let the episode go on
        self.ended = self.free & ~self.moved
        inputs, successors = pool.inputs(rows.observations, rows.actions, rows.steps), following(rows.observations)
        self.columns = Columns.of(inputs[self.moved], successors[self.moved])
        self.invariants = Invariants.of(rows.observations, self.columns.smooth)
        # The last step's reward is an output of its own, so that a prize or a penalty stays tied to its ending.
        outputs = torch.cat([successors - inputs[:, self.columns.sources], rows.rewards[:, None].expand(-1, 2)], -1)
        known = torch.stack([*[self.moved] * successors.shape[1], ~self.ended, self.ended], -1)
        self.regression = Regression(inputs, outputs, known, pool.split("dynamics"), hidden, outputs.shape[1] + 1)
        self.terminal = TerminalLimits(rows.observations, members) if self.ended[rows.usable].any() else None

        seen = torch.cat([rows.observations, rows.rewards[:, None]], -1)
        extremes = torch.stack([torch.stack(seen[pool.trains(k)].aminmax(dim=0)) for k in range(pool.folds)])
        outward = thresholds.ROLLOUT_MARGIN * (extremes - extremes.flip(1))
        open_ended = nn.functional.pad(~self.columns.piles, (0, 1))
        self.register_buffer("limits", (extremes + outward * open_ended)[:, :, None])
        self.register_buffer("noisiest", torch.zeros_like(self.regression.scale[..., :-2]))
        hazards = torch.stack([self.ended[m].sum() / self.free[m].sum().clamp(min=1) for m in members])
        self.register_buffer("odds", hazards.to(inputs).logit(1e-12)[:, None])

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        vars(self).pop("shocks", None)  # they follow from the weights
        super()._load_from_state_dict(*arguments, **options)

    def _spread_and_ending(self, extra: Tensor, members: Any) -> tuple[Tensor, Tensor]:
        """The log variances, in the regression's units, and the log odds of an ending."""
        log_variance = _LOWEST_LOG_VARIANCE + nn.functional.softplus(extra[..., :-1] - _LOWEST_LOG_VARIANCE)
        return log_variance, extra[..., -1] + self.odds[members]

    def fit(self, plan: Plan) -> None:
        pool, regression = self.pool, self.regression

        def terms(rows: Tensor, extra: Tensor, members: slice) -> tuple[Tensor, Tensor, Tensor]:
            log_variance, log_odds = self._spread_and_ending(extra, members)
            ended, free = (take(x, rows).to(extra) for x in (self.ended, self.free))
            ending = nn.functional.binary_cross_entropy_with_logits(log_odds, ended, free, reduction="none")
            return log_variance, take(regression.known, rows) * regression.inexact[members], ending.mean(1)

        def loss(rows: Tensor, errors: Tensor, extra: Tensor, members: slice) -> Tensor:
            # The likelihood weighted by σ (Seitzer et al.'s β-NLL), so that hard rows are not written off as noise.
            log_variance, counted, ending = terms(rows, extra, members)
            weights = (log_variance.detach() / 2).exp() * counted
            likelihood = (weights * (errors**2 * (-log_variance).exp() + log_variance)).sum((1, 2))
            total = pool.workers.sum(weights.sum((1, 2)))[0] / pool.workers.size
            return likelihood / total.clamp(min=1e-10) / 10 + ending

        def criterion(rows: Tensor, errors: Tensor, extra: Tensor, members: slice) -> Tensor:
            log_variance, counted, ending = terms(rows, extra, members)
            surprise = (errors**2 * (-log_variance).exp()).clamp(max=25) + log_variance
            return (surprise * counted).sum(-1).mean(1) / 2 + ending

        regression.fit(loss, plan, pool.workers, criterion)
        for k, rows in enumerate(pool.members()):
            successors, log_variance = self._on_logs(k, rows)
            self.noisiest[k] = log_variance.kthvalue(math.ceil(thresholds.USUAL_NOISE * len(rows)), 0).values
            if self.terminal is not None:
                self.terminal.fit(k, successors[self.free[rows]], self.ended[rows][self.free[rows]])

    def predict(self, inputs: Tensor, members: Any = ALL) -> Prediction:
        mean, extra = self.regression(inputs, members, self.regression.network.precision)
        log_variance, log_odds = self._spread_and_ending(extra, members)
        successors = inputs[..., self.columns.sources] + mean[..., :-2]
        return Prediction(successors, log_variance[..., :-2], mean[..., -2:], log_odds)

    def _on_logs(self, k: int, rows: Tensor) -> tuple[Tensor, ...]:
        inputs = self.regression.inputs[rows]
        return chunked(lambda x: torch.cat(self.predict(x, k)[:2], -1), inputs, dtype=None).chunk(2, -1)

    def _deviation(self, log_variance: Tensor, members: Any) -> Tensor:
        """Off the data the network's variance means nothing, so it is held to what is usual on the logs."""
        unit = (self.regression.unit * self.regression.inexact)[members][..., :-2]
        return unit * (log_variance.minimum(self.noisiest[members]) / 2).exp()

    @cached_property
    def shocks(self) -> Shocks:
        """Standardised residuals, and beside them the luck that rounds each discrete column as it was logged."""
        pool, columns, forecasts, residuals = self.pool, self.columns, [], []
        for k, rows in enumerate(pool.members(self.moved)):
            generator = pool.generator("shocks", k)
            rows = rows if len(rows) else self.moved.nonzero()[:, 0]
            rows = rows[torch.randperm(len(rows), generator=generator)[: budgets.SHOCK_ROWS]]
            (mean, log_variance), logged = self._on_logs(k, rows), pool.rows.observations[rows + 1]
            deviation = self._deviation(log_variance, k)
            residual = (logged - mean) / deviation.where(deviation > 0, torch.inf)
            residual[:, columns.discrete[columns.binary]] = 0  # their mean is their chance, and luck does the rest
            chance, luck = columns.between(mean)[2], torch.rand(len(rows), len(columns.discrete), generator=generator)
            luck, happened = luck.to(mean), columns.between(logged)[2] > 0.5
            as_logged = torch.where(happened, chance * luck, chance + (1 - chance) * luck)
            forecasts.append(torch.cat([mean, deviation], -1))
            residuals.append(torch.cat([residual, as_logged.where(columns.binary, luck)], -1))
        return Shocks.of(forecasts, residuals, torch.arange(residuals[0].shape[1]).to(mean) < mean.shape[1])

    def step(self, observations: Tensor, actions: Tensor, steps: Tensor, luck: Tensor, members: Any = ALL) -> Move:
        return self.draw(self.predict(self.pool.inputs(observations, actions, steps), members), steps, luck, members)

    def draw(self, prediction: Prediction, steps: Tensor, luck: Tensor, members: Any = ALL) -> Move:
        """The successor that uniform `luck` picks, the expected reward, and the discount on what follows."""
        mean, log_variance, rewards, log_odds = prediction
        estimand, size = self.pool.estimand, mean.shape[-1]
        deviation = self._deviation(log_variance, members)
        shock = self.shocks.draw(torch.cat([mean, deviation], -1), luck, members)
        successors = self.invariants.restore(mean + deviation * shock[..., :size])
        free, ends = estimand.goes_on(steps), log_odds.sigmoid()
        if self.terminal is not None:
            ends = ends.masked_fill(self.terminal.beyond(successors, members).any(-1), 1)
        low, high = self.limits[members].unbind(-3)
        successors = self.columns.snap(successors.clamp(low[..., :-1], high[..., :-1]), shock[..., size:])
        going_on, ending = rewards.clamp(low[..., -1:], high[..., -1:]).unbind(-1)
        reward = torch.lerp(going_on, ending, ends * free)
        return successors, reward, estimand.gamma * (1 - ends) * free

    def disagreement(self, inputs: Tensor, own: Prediction) -> Tensor:
        """How far the next fold's expected successor lies from each fold's `own`, [K, n, S].

        Far from the logs that gap has no bound, so it is held to the size of a usual step. A coarse column has none,
        since the model knows nothing between its levels.
        """
        other = self.predict(inputs.roll(1, 0)).mean.roll(-1, 0)
        usual = self.regression.scale[..., :-2].index_fill(-1, self.columns.discrete[self.columns.coarse], 0)
        return (other - own.mean).abs().minimum(usual)
