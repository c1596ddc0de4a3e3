"""A one-step model of the logs, whose roll-outs give fitted-Q iteration multi-step targets.

One-step targets multiply q's error in the action by the horizon. Roll-outs take the policy's own actions, so
they do not. The model does not depend on the policy, and is fitted once.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..data.transitions import following
from ..networks.ensemble import ALL, EnsembleMLP
from ..networks.sampling import take
from ..networks.supervised import supervise
from ..networks.tensors import chunked, fast_dtype
from ..problem.pool import Pool
from ..problem.target import Target
from .rollouts import Rollouts, Step
from .terminal_limits import TerminalLimits
from .trend import Trend

_LOWEST_LOG_VARIANCE, _MOST_LOG_VARIANCE = -12.0, 2.0
_USUAL = 0.99  # the share of logged rows whose noise a roll-out may have
_END_PRIOR = -5.0  # most steps do not end their episode
_MARGIN = 0.2  # roll-outs stay within the logged range of each observation, widened by this share
_TREND_MARGIN = 0.6  # or by this, where the network is held to that range


class Dynamics(nn.Module):
    """For each fold: Gaussians for the change of state and the reward, and the chance that the episode ends."""

    center: Tensor
    scale: Tensor
    limits: Tensor
    noisiest: Tensor
    ends: Tensor

    def __init__(self, pool: Pool, width: int, sharp: bool) -> None:
        super().__init__()
        self.pool, rows = pool, pool.rows
        inputs, members = pool.inputs(rows.observations, rows.actions, rows.steps), pool.members()
        outputs, known, ended, _ = self._labels()
        self.network = EnsembleMLP(
            [inputs[m] for m in members],
            [width] * 3 + [2 * outputs.shape[1] + 1],
            pool.generator("dynamics"),
            torch.sigmoid if sharp else nn.functional.silu,
            gated=sharp,
            soap=sharp,
            decay=0.1 if sharp else 0.01,
        )
        self.trend = Trend(self.network, inputs, outputs, rows.discounts > 0, members) if sharp else None
        self.walls = TerminalLimits(rows.observations, members) if sharp and ended.any() else None
        counts = [known[m].sum(0).clamp(min=1) for m in members]
        center = [(outputs * known)[m].sum(0) / n for m, n in zip(members, counts, strict=True)]
        squares = [((outputs - c) ** 2 * known)[m].sum(0) / n for m, n, c in zip(members, counts, center, strict=True)]
        self.register_buffer("center", torch.stack(center)[:, None])
        self.register_buffer("scale", torch.stack(squares).sqrt()[:, None])  # zero for what never changes
        seen = torch.cat([rows.observations, rows.rewards[:, None]], -1)
        low, high = (torch.stack([x(seen[m], 0, True) for m in members]) for x in (torch.amin, torch.amax))
        margin = (_TREND_MARGIN if sharp else _MARGIN) * (high - low)
        margin[..., -1] = 0
        self.register_buffer("limits", torch.stack([low - margin, high + margin], 1))
        self.register_buffer("noisiest", torch.full_like(self.scale, _MOST_LOG_VARIANCE), persistent=sharp)
        self.register_buffer("ends", torch.stack([ended[m].amax(0, True)[None] for m in members])[..., 0])

    def _labels(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """(change, reward) and which entries were logged; whether the episode ended, and whether it could go on."""
        rows = self.pool.rows
        moved = rows.discounts > 0
        outputs = torch.cat([following(rows.observations) - rows.observations, rows.rewards[:, None]], -1)
        known = torch.cat([moved[:, None].expand_as(rows.observations), torch.ones_like(moved[:, None])], -1)
        free = self.pool.estimand.goes_on(rows.steps)
        return outputs, known.to(outputs), (free & ~moved).to(outputs), free.to(outputs)

    def _outputs(self, inputs: Tensor, members: Any, dtype: torch.dtype | None = None) -> tuple[Tensor, Tensor, Tensor]:
        outputs = self.network(inputs if self.trend is None else self.trend.within(inputs, members), members, dtype)
        mean, raw = outputs[..., :-1].chunk(2, -1)
        log_variance = _LOWEST_LOG_VARIANCE + nn.functional.softplus(raw - _LOWEST_LOG_VARIANCE)
        if self.trend is not None:
            mean, log_variance = self.trend.add(self.network.standardize(inputs, members), mean, log_variance, members)
        return mean, log_variance, outputs[..., -1] + _END_PRIOR

    def fit(self, steps: int, batch_size: int, rate: float) -> None:
        pool, rows = self.pool, self.pool.rows
        inputs, dtype = pool.inputs(rows.observations, rows.actions, rows.steps), fast_dtype(rows.observations)
        outputs, known, ended, free = self._labels()
        scale = self.scale.where(self.scale > 0, 1)

        def terms(batch: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            mean, log_variance, logit = self._outputs(take(inputs, batch), ALL, dtype)
            errors = (mean - (take(outputs, batch) - self.center) / scale) ** 2
            ending = nn.functional.binary_cross_entropy_with_logits(
                logit, take(ended, batch), take(free, batch), reduction="none"
            )
            return errors, log_variance, ending.mean(1)

        def loss(batch: Tensor) -> Tensor:
            # The likelihood weighted by σ (Seitzer et al.'s β-NLL), so that hard rows are not written off as noise.
            errors, log_variance, ending = terms(batch)
            weights = (
                (log_variance.detach() / 2).exp() * take(known, batch) / (1 if self.trend is None else self.trend.left)
            )
            likelihood = (weights * (errors * (-log_variance).exp() + log_variance)).sum((1, 2))
            total = pool.workers.sum(weights.sum((1, 2)))[0] / pool.workers.size
            return likelihood / total / 10 + ending

        def criterion(batch: Tensor) -> Tensor:
            errors, log_variance, ending = terms(batch)
            surprise = (errors * (-log_variance).exp()).clamp(max=25) + log_variance
            return (surprise * take(known, batch)).sum(-1).mean(1) / 2 + ending

        supervise(
            self.network,
            loss,
            pool.members(),
            steps=steps,
            batch_size=batch_size,
            rate=rate,
            generator=pool.generator("dynamics fit"),
            workers=pool.workers,
            criterion=criterion,
        )
        self.network.check("dynamics")
        if self.network.gated:
            for k, m in enumerate(pool.members()):
                self._survey(k, inputs[m], rows.observations[m], ended[m] > 0, free[m] > 0)

    def _survey(self, k: int, inputs: Tensor, observations: Tensor, ended: Tensor, free: Tensor) -> None:
        """From fold k's fit to its own rows: the walls, and the most noise that is not an extrapolation."""
        dtype = fast_dtype(inputs)
        both = chunked(lambda x: torch.cat(self._outputs(x, k, dtype)[:2], -1), inputs, dtype=None)
        mean, log_variance = both.chunk(2, -1)
        self.noisiest[k] = log_variance.kthvalue(math.ceil(_USUAL * len(inputs)), 0).values
        if self.walls is not None:
            successors = observations + (self.center[k] + self.scale[k] * mean)[:, :-1]
            self.walls.fit(k, successors[free], ended[free])

    def step(
        self,
        observations: Tensor,
        actions: Tensor,
        steps: Tensor,
        noise: Tensor,
        members: Any = ALL,
        dtype: torch.dtype | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The successor for the given standard `noise`, the expected reward, and the discount on what follows."""
        estimand = self.pool.estimand
        mean, log_variance, logit = self._outputs(self.pool.inputs(observations, actions, steps), members, dtype)
        mean = self.center[members] + self.scale[members] * mean
        deviation = (self.scale[members] * (log_variance.minimum(self.noisiest[members]) / 2).exp())[..., :-1]
        low, high = self.limits[members].unbind(-3)
        successors = observations + mean[..., :-1] + deviation * noise
        goes_on = (1 - self.ends[members] * logit.sigmoid()) * estimand.goes_on(steps)
        if self.walls is not None:
            goes_on = goes_on * ~self.walls.beyond(successors, members).any(-1)
        successors = successors.clamp(low[..., :-1], high[..., :-1])
        return successors, mean[..., -1].clamp(low[..., -1], high[..., -1]), estimand.gamma * goes_on

    def rough_step(
        self, observations: Tensor, actions: Tensor, steps: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A step of all folds. A large model takes it in the precision that it was trained in."""
        return self.step(observations, actions, steps, noise, ALL, self._trained_in(observations))

    def disagreement(self, observations: Tensor, actions: Tensor, steps: Tensor) -> Tensor:
        """How far the next fold's expected successor lies from each fold's own, [K, n, S]."""
        inputs, dtype = self.pool.inputs(observations, actions, steps), self._trained_in(observations)
        own, other = (self.center + self.scale * self._outputs(x, ALL, dtype)[0] for x in (inputs, inputs.roll(1, 0)))
        return (other.roll(-1, 0) - own)[..., :-1].abs()

    def _trained_in(self, like: Tensor) -> torch.dtype | None:
        return fast_dtype(like) if self.network.gated else None

    def roll(
        self,
        target: Target,
        observations: Tensor,
        steps: Tensor,
        length: int,
        generator: torch.Generator,
        step: Step | None = None,
    ) -> Rollouts:
        """Follow the target from observations [K, n, S] at steps [K, n], by `step` or else `rough_step`."""

        def act(observations: Tensor, steps: Tensor) -> Tensor:
            actions = target.actions(observations.flatten(0, 1), steps.flatten()).unflatten(0, steps.shape)
            return target.kernel.sample(actions, target.smoothing, generator)

        visited, outcomes = [(observations, act(observations, steps), steps)], []
        for _ in range(length):
            noise = torch.randn(observations.shape, generator=generator).to(observations)
            observations, reward, discount = (step or self.rough_step)(*visited[-1], noise)
            steps = self.pool.estimand.after(steps)
            visited.append((observations, act(observations, steps), steps))
            outcomes.append((reward, discount))
        return Rollouts(*map(torch.stack, zip(*visited, strict=True)), *map(torch.stack, zip(*outcomes, strict=True)))
