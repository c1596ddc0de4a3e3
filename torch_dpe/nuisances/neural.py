"""The default nuisances: the networks for all the folds, and how each is trained."""

from __future__ import annotations

import copy
from dataclasses import replace

import torch
from torch import Tensor

from ..formulas.scores import ratio
from ..model.dynamics import Dynamics
from ..model.imagination import Imagination
from ..model.outcomes import Outcomes
from ..model.rollouts import Rollouts
from ..model.usual import Usual
from ..networks.descent import Plan
from ..networks.fitted import Fitted, of_fold
from ..networks.regression import Design
from ..networks.tensors import chunked
from ..problem.pool import Pool
from ..problem.problem import Problem
from ..problem.target import Target
from ..settings import budgets
from .d_w import FlowHead
from .density import Behavior, MixtureDensity
from .interface import Basis, FittedQ, LearnedBasis
from .q import Features, QNetwork
from .settings import Neural
from .time_blocks import TimeBlocks, count_blocks
from .w import RatioNetwork, Visits


class Networks(Fitted):
    """Every network that a problem may need. Each is trained when first asked for, unless it was loaded."""

    def __init__(self, problem: Problem, settings: Neural, modelled: bool) -> None:
        super().__init__()
        self.pool, self.effort, self.settings, pool = problem.pool, problem.effort, settings, problem.pool
        self.width = settings.width or self.effort.width
        self.usual = Usual(pool)
        self.density = MixtureDensity(self.usual)
        self.model = (Dynamics if pool.sequential else Outcomes)(pool, self.usual) if modelled else None
        self.forget_the_policy()

    def forget_the_policy(self) -> None:
        self.q, self.ratio, self.imagination = QNetwork(self.pool), RatioNetwork(self.pool), Imagination()

    def twin(self) -> Networks:
        """Shares what no policy changes, and has its own q and w."""
        twin = copy.copy(self)
        twin._modules = dict(self._modules)
        twin.forget_the_policy()
        return twin

    def _plan(self, given: int | None, steps: int, rate: float, batch: float = 1) -> Plan:
        size = max(int(batch * min(self.effort.batch_size, self.settings.batch_size)), 2 * self.pool.workers.size)
        return Plan(steps if given is None else given, size, rate * self.settings.learning_rate)

    def prepare(self) -> None:
        """Fit what no policy changes. Networks that were fitted before go on from where they are."""
        effort, settings, narrow = self.effort, self.settings, self.settings.width or 32
        plan = self._plan(settings.behavior_steps, effort.behavior_steps, 4)
        self.usual.fit(Design([settings.width or max(32, self.width // 2)] * 2, effort.large), plan)
        lasso = budgets.LASSO / effort.rows**0.5
        self.density.fit(narrow // 2 or 1, replace(plan, steps=plan.steps // 4, rate=plan.rate, lasso=lasso))
        if self.model is not None:
            given = settings.model_steps if self.pool.sequential else settings.steps
            plan = self._plan(given, effort.model_steps, max(2, 128 / effort.width), 1 + effort.large)
            self.model.fit(Design([self.width] * (2 + effort.large), effort.large), plan)

    def _gates(self) -> Tensor:
        """For the observations, [K, S]."""
        states = self.pool.rows.observations
        if self.model is None:
            return states.new_ones(self.pool.folds, states.shape[1])
        return torch.where(self.model.matters(), 1.0, budgets.IDLE_GATE).to(states)

    def q_plan(self) -> Plan:
        settings, effort = self.settings, self.effort
        first, later = [max(1, 96 / effort.width)] * 2 if effort.large else (8, 4)  # narrow layers bear a higher rate
        if self.q.fitted:  # the noise of a small batch averages out over the refits
            return self._plan(settings.refit_steps, effort.refit_steps, later, budgets.REFIT_BATCH / effort.batch_size)
        return self._plan(settings.steps, effort.q_steps(self.model is not None), first)

    def fit_q(self, pool: Pool, target: Target, lessons: Rollouts | None, generator: torch.Generator) -> FittedQ:
        """Fitted-Q iteration on the logs and the model's `lessons`. For a single step, the model is q."""
        if not self.pool.sequential:
            assert self.model is not None
            return FittedQ(self.model, trunk=self.model.trunk, learned=True)
        q, plan = self.q, self.q_plan()
        if not q.fitted:
            q.start(self.settings.width or min(self.width, 96), self._gates())
        sources = [q.logged(pool, target, self.usual.exploration(), generator)]
        drift = q.iterate(sources if lessons is None else [*sources, q.rolled(lessons, generator)], plan)
        return FittedQ(q, lambda k, _: Features(q, k), q.trunk, drift if lessons is None else None, True)

    def fit_w(
        self, problem: Problem, target: Target, behavior: Behavior, path: Rollouts | None, generator: torch.Generator
    ) -> list[Basis]:
        """From the model's roll-outs, or without those from the visits that the flow equation finds."""
        pool, network, settings, effort = problem.pool, self.ratio, self.settings, self.effort
        if not self.pool.sequential and self.pool.rows.usable.all():  # w is 1
            return [Basis(lambda observations, steps: torch.ones_like(observations[:, :1]), True)] * pool.folds
        plan = self._plan(settings.ratio_steps, effort.ratio_steps, 4)
        plan = replace(plan, lasso=budgets.LASSO / effort.rows**0.5, decay=budgets.DECAY)
        if network.fitted:
            plan = replace(plan, steps=min(plan.steps, self.q_plan().steps) // 2, rate=plan.rate / 2)
        else:
            network.start(settings.width or 16, self._gates(), effort.cells)
        if path is not None:
            places = (x.transpose(0, 1).flatten(1, 2) for x in (path.observations[:-1], path.steps[:-1], path.visits()))
            observations, steps, weights = places
            network.fit(pool, (observations, steps, weights / path.steps.shape[-1]), plan, generator)
        else:
            for _ in range(2):  # the second time, on cells in the columns that matter
                network.fit(
                    pool, self._arrivals(problem, target, behavior), replace(plan, steps=plan.steps // 2), generator
                )
        each = ((of_fold(network.cells, k), of_fold(network, k)) for k in range(pool.folds))
        return [LearnedBasis(cells, True, base=base) for cells, base in each]

    def _arrivals(self, problem: Problem, target: Target, behavior: Behavior) -> Visits:
        pool, everyone = problem.pool, []
        for k in range(pool.folds):
            rows = pool.rows[chosen := _first_episodes(pool, k)]
            ratios = ratio(
                target.kernel.log_prob(rows.actions, target.of_fold(k).on(rows)) - behavior.log_density(k, rows)
            )
            cells = chunked(of_fold(self.ratio.cells, k), rows.observations, rows.steps, dtype=None)
            blocks = TimeBlocks(rows.steps, pool.estimand.horizon, count_blocks(pool.estimand.horizon, *cells.shape))
            starts = rows.weights * pool.starts[chosen]
            flow = FlowHead(cells, True, rows.mass, ratios, starts, rows.discounts, blocks)
            arrivals = (starts + flow.arrivals(flow.ratios)[:, 0]).clamp(min=0) / starts.sum()
            everyone.append(torch.zeros_like(pool.rows.weights).index_copy(0, chosen, arrivals))
        return (
            pool.rows.observations.expand(pool.folds, -1, -1),
            pool.rows.steps.expand(pool.folds, -1),
            torch.stack(everyone),
        )


def _first_episodes(pool: Pool, k: int) -> Tensor:
    """The rows of fold k's first training episodes, up to about `budgets.SOLVE_ROWS`. The pool's order is random."""
    rows = pool.trains(k).nonzero()[:, 0]
    later_starts = pool.rows.first[rows[budgets.SOLVE_ROWS :]].nonzero()
    return rows[: budgets.SOLVE_ROWS + int(later_starts[0])] if len(later_starts) else rows
