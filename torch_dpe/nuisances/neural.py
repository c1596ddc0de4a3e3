"""The default nuisances: the networks for all the folds, and the order in which they are trained."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn

from ..formulas.scores import ratio
from ..model.dynamics import Dynamics
from ..model.foresight import Foresight
from ..model.imagination import Imagination
from ..model.rollouts import Rollouts, roll
from ..networks.sampling import draw
from ..networks.supervised import Plan
from ..problem.pool import Pool
from ..problem.problem import Problem
from ..problem.target import Target
from ..settings import budgets
from . import backups
from .density import Behavior, BehaviorModel
from .interface import Basis, FittedQ
from .outcome import FoldOutcome, Outcome
from .q import FoldQ, QNetwork
from .settings import Neural
from .w import RatioNetwork


class Networks(nn.Module):
    """Every network that a problem may need. Each is trained when first asked for, unless it was loaded."""

    def __init__(self, pool: Pool, settings: Neural, fine: bool, brief: bool) -> None:
        super().__init__()
        self.pool, self.settings, self.fine = pool, settings, fine
        self.sequential = bool(pool.rows.discounts.any())
        span = float(pool.estimand.remaining(torch.zeros(()))) if self.sequential else 1.0
        rows = int(pool.rows.usable.sum())
        self.budget = budgets.Budget(rows, span, pool.estimand.horizon, settings.batch_size, brief and self.sequential)
        self.width = settings.width or self.budget.width
        self.behavior = BehaviorModel(pool, settings.width or self.budget.density_width)
        hidden = [self.width] * self.budget.model_depth
        self.dynamics = Dynamics(pool, hidden) if settings.model and self.sequential else None
        self.outcome = None if self.sequential else Outcome(pool, self.width)
        self.imagination: Imagination | None = None  # only in training
        self.reset()

    def reset(self) -> None:
        """Forget the policy."""
        self.q = QNetwork(self.pool, self.width) if self.sequential else None
        unused = getattr(self, "ratio", None)  # copying it is much quicker than finding its cells again
        if unused is None or unused.network.trained:
            self.ratio = RatioNetwork(self.pool, *self.budget.cells(self.fine))
        else:
            self.ratio = copy.deepcopy(unused)

    def twin(self) -> Networks:
        """Shares what no policy changes, and has its own place for q and w."""
        twin = copy.copy(self)
        twin._modules = dict(self._modules)
        return twin

    def plan(self, given: int | None, steps: int, scale: int = 1) -> Plan:
        """A `scale` of 2 doubles the batch and the rate, which spreads the optimiser's cost over more rows."""
        batch_size = max(scale * self.budget.batch_size, self.pool.workers.size)
        return Plan(steps if given is None else given, batch_size, scale * self.settings.learning_rate)

    def fitted_behavior(self) -> BehaviorModel:
        if not self.behavior.regression.trained:
            plan = self.plan(self.settings.behavior_steps, budgets.DENSITY_STEPS, 2)
            self.behavior.fit(replace(plan, batch_size=min(plan.batch_size, budgets.DENSITY_BATCH)))
        return self.behavior

    def fit_outcomes(self) -> None:
        """The part of q that no policy changes: the one-step model, or the regression of a single step's reward."""
        if self.outcome is not None and not self.outcome.regression.trained:
            self.outcome.fit(self.plan(self.settings.steps, self.budget.model_steps, 2))
        if self.dynamics is not None and not self.dynamics.regression.trained:
            self.dynamics.fit(self.plan(self.settings.model_steps, self.budget.model_steps, 2))


@dataclass(frozen=True)
class NeuralQ:
    """Fitted-Q iteration with the model's roll-outs, then on the logs alone. Rows that were set aside blend the two."""

    networks: Networks

    def fit(self, problem: Problem, target: Target, actions: Tensor) -> FittedQ:
        networks, pool = self.networks, problem.pool
        settings, budget, q, dynamics = networks.settings, networks.budget, networks.q, networks.dynamics
        networks.fit_outcomes()
        if q is None:
            return self._regress()
        split, generator = pool.split("q"), pool.generator("q fit", int(q.network.updates))
        folds, trunk = [FoldQ(q, k) for k in range(pool.folds)], partial(q.network.trunk, members=0)
        given = settings.refit_steps if q.network.trained else settings.steps

        def logged(members: list[Tensor], count: int) -> backups.Backups:
            return backups.logged(pool, target, actions, draw(members, count, generator), generator)

        if dynamics is None:
            drift = q.iterate([partial(logged, split.members)], networks.plan(given, budget.q_steps_on_logs))
            return FittedQ(folds, drift, trunk)
        plan = networks.plan(given, budget.q_steps_in_model)
        rolled = backups.rolled(pool, self._roll(dynamics, q, pool, target, plan, generator))
        q.iterate([partial(logged, split.training), partial(backups.sample, rolled, generator)], plan)
        if networks.imagination is None:  # in training, q must stay true to the imagined states
            with_model, share = [p.clone() for p in q.network.parameters()], budgets.LOGS_ALONE
            alone = replace(plan, steps=int(share * plan.steps), rate=share * plan.rate)
            q.iterate([partial(logged, split.training)], alone)
            q.blend(with_model, backups.logged(pool, target, actions, split.aside, generator))
        return FittedQ(folds, None, trunk, partial(Foresight.of, dynamics, q))

    def _regress(self) -> FittedQ:
        outcome = self.networks.outcome
        assert outcome is not None
        folds = [FoldOutcome(outcome, k) for k in range(outcome.pool.folds)]
        return FittedQ(folds, trunk=partial(outcome.regression.network.trunk, members=0))

    def _roll(
        self, dynamics: Dynamics, q: QNetwork, pool: Pool, target: Target, plan: Plan, generator: torch.Generator
    ) -> Rollouts:
        """Enough roll-outs from logged states for the plan, a quarter of them from the starts."""
        length, count = self.networks.budget.rollouts(plan.steps * plan.batch_size)
        starts = draw(pool.members(), count, generator)
        starts[:, ::4] = draw(pool.members(pool.starts | ~pool.starts.any()), count, generator)[:, ::4]
        places = pool.rows.observations[starts], pool.rows.steps[starts]
        if self.networks.imagination is None:
            return roll(dynamics.step, target, *places, length, generator)
        return self.networks.imagination.roll(dynamics, q, target, *places, length, generator)


@dataclass(frozen=True)
class NeuralRatio:
    networks: Networks
    follows_bandwidth: bool = False

    def fit(self, problem: Problem, target: Target, actions: Tensor, behavior: Behavior) -> list[Basis]:
        networks, rows = self.networks, problem.rows
        settings, trunk = networks.settings, networks.ratio.network
        if not networks.sequential:  # w is 1
            return [Basis(lambda observations, steps: torch.ones_like(observations[:, :1]), True)] * problem.pool.folds
        if problem.reach > 0:  # otherwise w is 1 on any trunk
            log_kernel = target.kernel.log_prob(rows.actions, actions)
            ratios = [ratio(log_kernel - log_density) * rows.usable for log_density in behavior.on_pool]
            steps = min(settings.ratio_steps, settings.refit_steps // 5) if trunk.trained else settings.ratio_steps
            networks.ratio.fit(problem.pool, ratios, problem.starts(rows), problem.reach, networks.plan(None, steps))
        return [networks.ratio.basis(k) for k in range(problem.pool.folds)]
