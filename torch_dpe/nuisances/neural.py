"""The default nuisances: the networks for all folds, and how long to train them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor, nn

from ..model.caution import Caution
from ..model.distance_to_logs import DistanceToLogs
from ..model.dynamics import Dynamics
from ..model.imagination import Frontier, action_slopes
from ..model.lookahead import Lookahead
from ..model.rollouts import Rollouts
from ..networks.sampling import draw
from ..problem.pool import Pool
from ..problem.problem import Problem
from ..problem.target import Target
from ..scores import ratio
from .density import Behavior, BehaviorModel
from .interface import Basis, FittedQ
from .q import FoldQ, QNetwork
from .settings import Neural
from .w import RatioNetwork

_PLENTIFUL = 25_000  # rows, from which the networks are wider and may fit sharp features that would else be noise
_PATH_LENGTH = 32
_SLOPE_PATHS = 256  # roll-outs of each fold that are differentiated
_IMAGINED_REUSE = 4  # about how often each imagined step is trained on


def _between(low: float, value: float, high: float) -> int:
    return int(min(max(low, value), high))


class Networks(nn.Module):
    """Every network that a study may need. Each is trained when first asked for, unless it was loaded."""

    def __init__(self, pool: Pool, settings: Neural, fine: bool) -> None:
        super().__init__()
        self.pool, self.settings, self.rows = pool, settings, int(pool.rows.usable.sum())
        self.sharp = self.rows >= _PLENTIFUL
        self.fine = fine and self.sharp
        self.width = settings.width or (128 if self.sharp else 64)
        self.batch_size = max(_between(64, self.rows / 32, settings.batch_size), pool.workers.size)
        self.sequential = bool(pool.rows.discounts.any())
        self.span = float(pool.estimand.remaining(torch.zeros(()))) if self.sequential else 1.0  # effective horizon
        self.behavior = BehaviorModel(pool, self.width)
        self.dynamics = Dynamics(pool, self.width, self.sharp) if settings.model and self.sequential else None
        self.frontier: Frontier | None = None
        self.caution: Caution | None = None  # for roll-outs from the frontier
        self.path: Rollouts | None = None  # of the last fit
        self.reset()

    def reset(self) -> None:
        """Forget the policy."""
        # A gradient's correction needs w where the policy's visits are narrow. A value would gain little.
        most, softness = (256, 0.3) if self.fine else (64, 2.0)
        cells = _between(4, self.rows / 36 / min(self.pool.estimand.horizon or 1, 32), most)
        self.q, self.ratio = QNetwork(self.pool, self.width, self.sharp), RatioNetwork(self.pool, cells, 64, softness)

    @cached_property
    def territory(self) -> DistanceToLogs:
        return DistanceToLogs(self.pool)

    def _steps(self, given: int | None, epochs: float, least: float, most: float) -> int:
        return _between(least, epochs * self.rows / self.batch_size, most) if given is None else given

    def fitted_behavior(self) -> BehaviorModel:
        if not self.behavior.network.trained:
            steps = self._steps(self.settings.behavior_steps, 8, 300, 800)
            self.behavior.fit(steps, max(self.batch_size, self.settings.batch_size // 2), self.settings.learning_rate)
        return self.behavior

    def _q_steps(self, coarse: bool) -> int:
        if self.q.network.trained:
            return self.settings.refit_steps
        if self.dynamics is None and self.sequential:  # a one-step target carries the value back by one step
            return self._steps(self.settings.steps, 20, _between(600, 40 * self.span, 20_000), 20_000)
        least = _between(400, 4 * self.span, 4000)
        return self._steps(self.settings.steps, 20, least, least if coarse and self.sequential else max(least, 2000))

    def _imagine(self, pool: Pool, target: Target, steps: int, generator: torch.Generator) -> Rollouts | None:
        """Enough roll-outs from logged states for `steps` of fitted-Q iteration."""
        if self.dynamics is None:
            return None
        if not self.dynamics.network.trained:
            size = 2 if self.sharp else 1  # SOAP's cost is spread over more rows
            model_steps = self._steps(self.settings.model_steps, 14 / size, 400, 1400)
            self.dynamics.fit(model_steps, size * self.batch_size, size * self.settings.learning_rate)
        length = min(_PATH_LENGTH, math.ceil(2 * self.span), pool.estimand.horizon or _PATH_LENGTH)
        starts = draw(pool.members(), _between(64, steps * self.batch_size / _IMAGINED_REUSE / length, 8192), generator)
        places = pool.rows.observations[starts], pool.rows.steps[starts]
        if self.frontier is None:
            return self.dynamics.roll(target, *places, length, generator)
        step = partial(self.caution.step, self.dynamics, self.q, target, generator) if self.caution else None
        self.path = self.dynamics.roll(target, *self.frontier.mix(*places, generator), length, generator, step)
        self.frontier.advance(self.path, pool.estimand.gamma)
        return self.path

    def follow_policy(self) -> None:
        """From now on, let each fit's roll-outs go on from where the last ones ended."""
        self.frontier = None if self.dynamics is None else Frontier(self.pool)

    def imagined(self, target: Target, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """A sample of the states that the last roll-outs visited, their steps, and the value's slope in the action."""
        assert self.dynamics is not None and self.path is not None
        path = self.path.first(_SLOPE_PATHS)
        alive = replace(path, discounts=path.discounts / target.estimand.gamma).visits()
        chosen = torch.multinomial(alive.flatten().double().cpu(), count, replacement=True, generator=generator)
        step = partial(self.caution.fenced_step, self.dynamics, self.q) if self.caution else self.dynamics.rough_step
        slopes = action_slopes(step, self.q, target, path)
        observations, steps, slopes = (x.flatten(0, 2)[chosen] for x in (path.observations, path.steps, slopes))
        return observations, steps, slopes

    def fit_q(self, pool: Pool, target: Target, actions: Tensor, coarse: bool) -> tuple[list[FoldQ], Tensor]:
        """Each fold's q, and its drift near the end of the fit. A `coarse` one will do behind a Lookahead."""
        steps, generator = self._q_steps(coarse), pool.generator("q fit", int(self.q.network.updates))
        path, rate = self._imagine(pool, target, steps, generator), self.settings.learning_rate
        drift = self.q.fit(
            pool, target, actions, path, steps=steps, batch_size=self.batch_size, rate=rate, generator=generator
        )
        return [FoldQ(self.q, k) for k in range(pool.folds)], drift

    def fit_w(self, pool: Pool, ratios: list[Tensor], starts: Tensor, reach: float) -> list[Basis]:
        settings, network = self.settings, self.ratio.network
        if self.sequential and reach > 0:  # otherwise w is 1 on any trunk
            self.ratio.fit(
                pool,
                ratios,
                starts,
                reach,
                steps=min(settings.ratio_steps, settings.refit_steps // 5) if network.trained else settings.ratio_steps,
                batch_size=self.batch_size,
                rate=settings.learning_rate,
                generator=pool.generator("ratio fit", int(network.updates)),
            )
        return [self.ratio.basis(k) for k in range(pool.folds)]

    def lookahead(self, target: Target) -> Lookahead | None:
        return None if self.dynamics is None else Lookahead(self.dynamics, self.q, target)


@dataclass(frozen=True)
class NeuralQ:
    networks: Networks

    def fit(self, problem: Problem, target: Target, actions: Tensor) -> FittedQ:
        # The values of `dm` and `mdr` use the model's own q. The paper's other estimators use the network as it is.
        looks_ahead = problem.estimator.smoothing == 0 and problem.estimator.q_at == "logged"
        folds, drift = self.networks.fit_q(problem.pool, target, actions, looks_ahead and not problem.fine)
        return FittedQ(folds, drift, self.networks.lookahead) if looks_ahead else FittedQ(folds, drift)


@dataclass(frozen=True)
class NeuralRatio:
    networks: Networks
    follows_bandwidth: bool = False

    def fit(self, problem: Problem, target: Target, actions: Tensor, behavior: Behavior) -> list[Basis]:
        rows = problem.pool.rows
        log_kernel = target.kernel.log_prob(rows.actions, actions)
        ratios = [ratio(log_kernel - log_density) * rows.usable for log_density in behavior.on_pool]
        return self.networks.fit_w(problem.pool, ratios, problem.starts(rows), problem.reach)
