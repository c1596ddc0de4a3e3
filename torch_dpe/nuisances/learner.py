"""The second step of an estimate: fit q, w and π_b for each fold. The learner is the one thing that changes."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch

from ..errors import InputError
from ..formulas.kernels import Kernel
from ..model.audit import Audit
from ..model.caution import Caution
from ..model.dynamics import Dynamics
from ..model.imagination import Imagination
from ..model.rollouts import Rollouts, Step, from_the_starts, roll
from ..model.slopes import slope_agreement
from ..networks.fitted import of_fold
from ..networks.sampling import draw, evenly
from ..policies.wrapping import Policy
from ..problem.problem import Problem
from ..problem.target import Target
from ..settings import budgets, thresholds
from .by_fold import given_q, given_w
from .density import Behavior, Density, known_density, log_density, noise_scale, with_logged
from .interface import FittedQ, Imagined, Nuisances
from .neural import Networks
from .settings import Neural, kind_named


class Learner:
    """Holds the networks between fits, so that policies share what no policy changes, and refits start warm."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem  # its pool gives the networks their scales, the one-step model and the density
        chosen, estimator = _chosen(problem.options.nuisances), problem.estimator
        self.settings: Neural = chosen if isinstance(chosen, Neural) else getattr(chosen, "networks", Neural())
        self.fit_q, self.fit_w = getattr(chosen, "fit_q", None), getattr(chosen, "fit_w", None)
        learns_q = estimator.q_at != "none" and not self.fit_q
        learns_w = estimator.weights == "marginal" and not self.fit_w
        modelled = self.settings.model and (learns_q or learns_w) or (learns_q and not problem.pool.sequential)
        self.networks = Networks(problem, self.settings, modelled)

    @property
    def parallel(self) -> bool:
        """Whether policies can be fitted side by side. A user's own nuisances may not be safe for that."""
        return not (self.fit_q or self.fit_w or callable(self.problem.options.behavior)) and self.problem.pool.parallel

    def prepare(self) -> Behavior:
        """Fit all that no policy changes, unless that is done. If the rows have changed, the fits go on warm."""
        rows = self.problem.rows
        seen = torch.cat([rows.mass.sum(0, True), rows.mass @ rows.observations.double().abs()])
        if not (self.networks.fitted and torch.allclose(self.networks.seen, seen, rtol=1e-9)):
            self.networks.prepare()
            self.networks.keep(seen=seen)
        return self.behavior

    def twin(self) -> Learner:
        """A learner for another policy, which shares what this one has prepared."""
        twin = copy.copy(self)
        twin.networks = self.networks.twin()
        return twin

    def fit(
        self, problem: Problem, policies: Sequence[Policy], kernels: Sequence[Kernel], turn: int = 0
    ) -> list[Nuisances]:
        """Nuisances for all the `kernels`, in as few fits as will serve them. After `turn` 0, the fits go on warm."""
        if problem.estimator.smoothing > 0 or self.fit_w:
            return [self._fit(problem, policies, kernel, [kernel], turn) for kernel in kernels]
        pilot = kernels[min(1, len(kernels) - 1)] if isinstance(problem.options.bandwidth, str) else kernels[0]
        return [self._fit(problem, policies, pilot, kernels, turn)]

    def _fit(
        self, problem: Problem, policies: Sequence[Policy], pilot: Kernel, served: Sequence[Kernel], turn: int
    ) -> Nuisances:
        networks, model, pool, estimator = self.networks, self.networks.model, problem.pool, problem.estimator
        target = Target(policies, pilot, estimator.smoothing, problem.estimand, networks.usual.draw)
        generator, imagined, lessons = pool.generator("fit", turn), None, None
        if turn == 0:
            networks.forget_the_policy()

        given = None if estimator.q_at == "none" or not self.fit_q else given_q(self.fit_q, pool, target)
        learns_q = not (given or estimator.q_at == "none")
        if isinstance(model, Dynamics) and (learns_q or problem.method.imagined):
            lessons = self.roll_out(problem, target, networks.imagination, generator)
        elif isinstance(model, Dynamics) and given and problem.method.reach < 1 and problem.method.calibrated:
            imagined = self._look_ahead(problem, target, given, generator)
        own = networks.fit_q(pool, target, lessons, generator) if learns_q or lessons else None
        q = (
            given
            or own
            or FittedQ(lambda states, *_: states.new_zeros(*states.shape[:2], 1 + pool.rows.costs.shape[1]))
        )
        if lessons and (problem.method.caution or problem.method.imagined):
            self._measure_agreement(target)
        if lessons and problem.method.imagined:
            imagined = self.imagined(problem, lessons)

        audit, learns_w = self.audit(problem, target, q), estimator.weights == "marginal" and not self.fit_w
        w: Sequence[Any] = [None] * pool.folds
        if learns_w:
            w = networks.fit_w(problem, target, self.behavior, audit.path if audit else None, generator)
        elif estimator.weights == "marginal" and self.fit_w:
            w = given_w(self.fit_w, pool, target)
        return Nuisances(target, served, self.behavior, q, w, audit, imagined)

    def audit(self, problem: Problem, target: Target, q: FittedQ) -> Audit | None:
        if (model := self.networks.model) is None or (q.values is model and problem.rows.usable.all()):
            return None
        path, episodes = from_the_starts(model.step, target, problem.pool, problem.effort, problem.method.reach)
        return Audit.of(model, q.values, target, path, episodes, problem.effort.draws)

    def for_others(self, problem: Problem, fit: Nuisances, policies: Sequence[Policy]) -> Nuisances:
        """The same q and w for policies that have moved since. Only the long imagined roll-outs are not made again."""
        target = replace(fit.target, policies=policies)
        if fit.imagined and not problem.method.imagined:
            fit = replace(fit, imagined=self._look_ahead(problem, target, fit.q, problem.pool.generator("ahead")))
        return replace(fit, target=target, audit=self.audit(problem, target, fit.q))

    def _step(self, problem: Problem) -> Step:
        assert self.networks.model is not None
        return self._caution.step if problem.method.caution and problem.method.imagined else self.networks.model.step

    def roll_out(
        self,
        problem: Problem,
        target: Target,
        imagination: Imagination,
        generator: torch.Generator,
        most: int | None = None,
    ) -> Rollouts:
        """Enough to teach q, or the `most` that are wanted. A quarter begin at the starts, and the rest anywhere."""
        pool, plan = problem.pool, self.networks.q_plan()
        length, count = problem.effort.lessons(plan.steps * plan.batch_size)
        starts = draw(pool.members(), count, generator)
        starts[:, ::4] = draw(pool.members(pool.starts), count, generator)[:, ::4]
        observations, steps = (x[starts[:, :most]] for x in (pool.rows.observations, pool.rows.steps))
        rolled = imagination.roll if problem.method.imagined else roll
        return rolled(self._step(problem), target, observations, steps, length, generator)

    def imagined(self, problem: Problem, path: Rollouts) -> Imagined:
        """They take our own q, since a user's never learns so far from the logs.

        In a gait, a slope that is carried through many steps is mostly the model's error, so q takes over sooner.
        """
        trace = budgets.LEAST_TRACE + (budgets.TRACE - budgets.LEAST_TRACE) * self.agreement
        return Imagined(path.first(budgets.SLOPE_ROLLOUTS), self._step(problem), self.networks.q, trace)

    def _measure_agreement(self, target: Target) -> None:
        model, q, pool = self.networks.model, self.networks.q, self.problem.pool
        if model is not None and not hasattr(q, "agreement"):
            rows = pool.rows[evenly(pool.rows.mass, budgets.SLOPE_ROLLOUTS)]
            q.keep(agreement=slope_agreement(model, q, target, rows, pool.generator("agreement")))

    @property
    def agreement(self) -> float:
        """Between the folds' slopes of the value, as the first fit found it. It is 1 where no roll-out could differ."""
        return float(getattr(self.networks.q, "agreement", 1.0))

    def _look_ahead(self, problem: Problem, target: Target, q: FittedQ, generator: torch.Generator) -> Imagined:
        """A few of the model's steps from logged states. A user's q errs most in the action, so it only ends them."""
        model, rows = self.networks.model, problem.rows
        assert model is not None
        chosen = draw(problem.pool.members(), budgets.SHORT_ROLLOUTS, generator)
        path = roll(model.step, target, rows.observations[chosen], rows.steps[chosen], budgets.SHORT_LENGTH, generator)
        return Imagined(path, model.step, q.values, 1.0, problem.method.reach * problem.estimand.gamma)

    @cached_property
    def _caution(self) -> Caution:
        assert isinstance(self.networks.model, Dynamics)
        return Caution(self.networks.model, self.problem.method.caution)

    @cached_property
    def behavior(self) -> Behavior:
        problem, pool, folds = self.problem, self.problem.pool, range(self.problem.pool.folds)
        known = problem.options.behavior
        densities = [
            known_density(known, pool.support) if callable(known) else of_fold(self.networks.density, k) for k in folds
        ]
        offered = known is None and problem.data.log_probs is not None
        remarks = _objections(problem, densities[0]) if offered else []
        logged, held_out = offered and not remarks, [pool.rows[(pool.fold == k) & pool.rows.usable] for k in folds]
        at_the_actions = partial(with_logged, support=pool.support) if logged else log_density
        log_probs = torch.cat([at_the_actions(x, y) for x, y in zip(densities, held_out, strict=True)])
        observations, actions = (
            torch.cat([getattr(x, name) for x in held_out]) for name in ("observations", "actions")
        )
        noise = noise_scale(observations, actions, log_probs, pool.support)
        return Behavior(self.networks.usual, densities, logged, noise, remarks)


def _objections(problem: Problem, fitted: Density) -> list[str]:
    """Why the logged propensities will not do."""
    # No density can explain held-out actions better than the true one does.
    rows = problem.rows[(problem.pool.fold == 0) & problem.rows.usable]
    excess = (log_density(fitted, rows) - with_logged(fitted, rows, problem.support)) / rows.actions.shape[1]
    if excess.clamp(max=10 * thresholds.PROPENSITY_MISFIT).mean() > thresholds.PROPENSITY_MISFIT:  # not by a few rows
        return [
            "The logged log_probs explain the actions far worse than a fitted density does, so they cannot be "
            "the logging policy's. The fitted density was used instead."
        ]
    return []


def _chosen(nuisances: Any) -> Any:
    chosen = kind_named(nuisances)() if isinstance(nuisances, str) else nuisances or Neural()
    if not (isinstance(chosen, Neural) or hasattr(chosen, "fit_q") or hasattr(chosen, "fit_w")):
        raise InputError(
            f"nuisances, of type {type(chosen).__name__}, has neither fit_q nor fit_w. "
            "Pass Neural(...), Sieve(...) or an object with one of those methods."
        )
    return chosen
