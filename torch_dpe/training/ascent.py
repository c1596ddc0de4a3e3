"""The actor, its understudies and their objective: one round of ascent, and the state that a checkpoint holds.

The actor learns from all the episodes. Each fold also has an understudy, which learns in the same way from that fold's
training episodes alone. So every episode can judge an actor that never saw it.
"""

from __future__ import annotations

import copy
import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..data.dataset import Dataset
from ..data.transitions import Estimand
from ..errors import InputError
from ..estimation.forces import Forces
from ..estimation.logging_value import logging_value
from ..estimation.monitoring import Report, value_of
from ..estimation.mpgk import MPGK
from ..estimation.pulls import visits_in_reach
from ..estimation.solution import Solution, linearise, rolled_for, solve
from ..inference.estimates import critical
from ..model.imagination import Imagination
from ..networks.fitted import ALL, of_fold
from ..networks.sampling import seeded
from ..networks.tensors import chunked
from ..nuisances.interface import Nuisances
from ..problem.problem import Problem
from ..settings import budgets, thresholds
from .actor import Actor
from .climber import Climber, Ground
from .config import Config
from .exploitation import exploitable
from .guard import Guard
from .limits import LOGS, limited_outcomes
from .restricted import Restricted, rules_for
from .search import Values, best_ways, curvature, leaps
from .start import clone, count_ways, imitate_for_each
from .verdict import less_hopeful


class Ascent:
    def __init__(
        self, data: Dataset, config: Config, start: Any, understudied: bool, estimand: Estimand, **options: Any
    ) -> None:
        """`start` is the user's policy, which is copied, or None to start from the clone."""
        self.objective = objective = _objective(data, config, options | {"gamma": estimand})
        objective.outcomes = [0, *limited_outcomes(objective.problem, config.limits)]
        problem, self.starts_from_clone = objective.problem, start is None
        self.config = config = config.filled(problem.effort.of_training(bool(config.limits), len(data) / problem.units))
        objective.batch_size, objective.refit_rows = config.batch_size or None, config.refit_rows or None
        inner = (
            Actor.fresh(problem.pool, config.hidden, data.columns) if start is None else problem.policy(start).function
        )
        if not isinstance(inner, nn.Module):
            raise InputError("Only an nn.Module can be trained. Wrap the policy's function and parameters in one.")
        self._rules = None if config.allowed is None else rules_for(config.allowed, data)
        self._cast([inner] * (1 + understudied * problem.pool.folds))
        if isinstance(self.actor.policy, Restricted):
            self.actor.policy.check_rules(data.observations, "the logs")
        self.imagination = Imagination()  # the understudies' own
        self._report: Report | None = None

    @property
    def policy(self) -> nn.Module:
        return self.actor.policy

    def _cast(self, starts: list[nn.Module]) -> None:
        problem, config = self.objective.problem, self.config
        self.actor, *self.understudies = (
            Climber(copy.deepcopy(x), self._rules, problem, config, len(config.limits)) for x in starts
        )

    def begin(self) -> None:
        """Fit all that no policy changes, and the imitations of the logs."""
        self.objective.learner.prepare()
        networks, config = self.objective.networks, self.config
        first = Actor.fresh(networks.pool, config.hidden, self.objective.data.columns, count_ways(networks))
        clone(first, networks, config.clone_steps)
        imitations = imitate_for_each(
            first, networks.pool, config.clone_steps, len(self.understudies), not config.limits
        )
        if self.starts_from_clone:
            self._cast([first if x is None else copy.deepcopy(x.actor).requires_grad_() for x in imitations])
        for climber, imitation in zip((self.actor, *self.understudies), imitations, strict=True):
            climber.imitation = imitation
            climber.path.record(0, climber.inner)

    def refit(self) -> None:
        self.objective.refit(self.policy)
        self._report = None

    def report(self) -> Report:
        self._report = self._report or self.objective.report()
        return self._report

    def limits(self) -> dict[str, float]:
        scalars = self.report().scalars
        return {name: scalars[f"cost_{name}/logging"] if x == LOGS else x for name, x in self.config.limits.items()}

    def ascend(self, turn: int) -> None:
        """One round's steps for each actor, on the nuisances of the last refit."""
        objective, part, solution = self.objective, self.objective.part, self.objective.solution
        others = self._for_the_understudies(turn) if self.understudies else None
        room = self._room(others)

        def follow() -> Forces:
            objective.follow(part.policy(self.policy))
            return objective.solution.forces

        self._climb(self.actor, turn, solution, room, None, None if self.config.batch_size else follow)
        rolled = None
        for k, climber in enumerate(self.understudies):
            assert others is not None
            own: Problem = part.pool.once(("trained on", k), partial(part.trained_on, k))
            linearised = linearise(own, others, objective.outcomes)
            rolled = rolled or rolled_for(linearised)
            self._climb(
                climber, turn, solve(linearised, 0, solution.shares, turn, objective.max_coefficient, rolled), room, k
            )

    @property
    def pull(self) -> float:
        """An actor goes only as far as the model is shown to be right."""
        config, agreement = self.config, self.objective.learner.agreement
        return config.pull and config.pull + config.caution * (1 - agreement) ** 2 / (agreement + thresholds.BLIND_MOVE)

    def _for_the_understudies(self, turn: int) -> Nuisances:
        """Each takes its own fold's q and w, and roll-outs of its own in that fold's model."""
        objective, part, fit = self.objective, self.objective.part, self.objective.fit
        policies = [part.policy(climber.policy) for climber in self.understudies]
        from_the_starts = self.config.limits or (not part.method.imagined and (part.method.reach == 1 or fit.imagined))
        if not from_the_starts:  # nothing asks where they go from there
            target = replace(fit.target, policies=policies)
            fit = replace(fit, target=target, audit=fit.audit and replace(fit.audit, target=target))
        else:
            fit = objective.learner.for_others(part, fit, policies)
        if not part.method.imagined:
            return fit
        generator = part.pool.generator("understudies", turn)
        path = objective.learner.roll_out(part, fit.target, self.imagination, generator, budgets.SLOPE_ROLLOUTS)
        return replace(fit, imagined=objective.learner.imagined(part, path))

    def _room(self, others: Nuisances | None) -> Tensor:
        """How far each cost may rise, in the forces' units, while a verdict can still show that it keeps its limit."""
        if not self.config.limits:
            return torch.zeros(0, device=self.objective.problem.device)
        problem, part, rooms = self.objective.problem, self.objective.part, []
        own = self.report().valued
        costs = (own if others is None else less_hopeful(own, value_of(part, others))).result.costs
        logging = logging_value(problem, self.objective.learner.settings)
        exploited = exploitable(self.objective.networks, [part.policy(self.policy)], None)
        for outcome, (name, limit) in zip(self.objective.outcomes[1:], self.limits().items(), strict=True):
            # Against the logs' own cost, that estimate's error counts too.
            error = float(logging[outcome].stderr) * (self.config.limits[name] == LOGS)
            margin = math.hypot(costs[name].stderr, costs[name].systematic, error, exploited[outcome])
            room = limit - costs[name].value - margin * (critical(0.95, costs[name].episodes) + thresholds.SPARE_MARGIN)
            rooms.append(min(room, room / 2))  # a cost that curves upward outruns its gradient
        return torch.tensor(rooms, device=problem.device) * self._scale()

    def _scale(self) -> float:
        """The gradient follows only so many of an episode's steps, and its forces are smaller by that."""
        problem, rows = self.objective.problem, self.objective.part.rows
        if problem.method.reach == 1:
            return 1.0
        steps = float((rows.mass * problem.estimand.gamma**rows.steps).sum() / (rows.weights * rows.first).sum())
        return min(1.0, visits_in_reach(problem) / (problem.effort.span if problem.data.continuing else steps))

    def _climb(
        self, climber: Climber, turn: int, solution: Solution, room: Tensor, k: int | None, follow: Any = None
    ) -> None:
        config, forces, linearised = self.config, solution.forces, solution.linearised
        nuisances, rows, problem = linearised[0].crossed.nuisances, linearised[0].terms.rows, self.objective.problem
        guard = Guard.of(forces, nuisances.behavior, k or 0, climber.imitation)
        generator = seeded(config.seed, "actor batches", turn, k)
        noises = torch.stack([x.shares.residuals[rows.usable].square().mean().sqrt() for x in linearised]).cpu()
        error = float((noises * climber.prices.mix.abs()).sum()) / problem.effort.rows**0.5
        folds = range(problem.pool.folds) if k is None else [k]

        def q(actions: Tensor, chosen: Tensor | slice) -> Tensor:
            place = forces.observations[chosen], problem.support.clip(actions), forces.steps[chosen]
            found = torch.stack([chunked(of_fold(nuisances.q.values, x), *place) for x in folds]).mean(0)
            return found[:, self.objective.outcomes] @ climber.prices.mix.to(found)

        searches = turn == 0 and not problem.pool.sequential and config.pull and not config.limits
        if searches and (wanted := leaps(q, forces, guard, thresholds.CLEAR_LEAP * error)) is not None:
            climber.imitate(forces, guard, wanted, generator)
        else:
            doubt = thresholds.DOUBT * config.caution * error * visits_in_reach(problem) * bool(config.pull)
            bend = curvature(q, forces, guard, generator) * visits_in_reach(problem)
            climber.ascend(turn, Ground(forces, guard, self.pull, doubt, bend, room), generator, follow)
        if self.starts_from_clone and 2 * turn < config.rounds:
            _choose_among_parts(climber, q, forces, thresholds.DOUBT * error, generator)
        climber.path.record(turn + 1, climber.inner)

    def state_dict(self) -> dict[str, Any]:
        """No generator is in it, since every draw is seeded by the run's seed and a count that is."""
        own, *others = (x.state_dict() for x in (self.actor, *self.understudies))
        return own | {
            "objective": self.objective.state_dict(),
            "understudies": others,
            "imagination": self.imagination.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any], done: int) -> None:
        """`done` is the number of rounds that the state has behind it."""
        self.objective.load_state_dict(state["objective"])
        self.imagination.load_state_dict(
            {name: x.to(self.objective.problem.device) for name, x in state.get("imagination", {}).items()}
        )
        states = (state, *state.get("understudies", ()))
        if self.starts_from_clone:
            self._cast(
                [Actor.of(x["policy"], self.objective.data.columns).to(self.objective.problem.device) for x in states]
            )
        start = copy.deepcopy(self.actor.inner)
        for climber, own in zip((self.actor, *self.understudies), states, strict=True):
            climber.load_state_dict(own)
        if "path" not in state:  # a version 1 checkpoint shows only the two ends of the way so far
            if self.starts_from_clone:
                start.load_state_dict(state["clone"])
            self.actor.path.record(0, start)
            self.actor.path.record(done, self.actor.inner, always=True)


def _choose_among_parts(climber: Climber, q: Values, forces: Forces, noise: float, generator: torch.Generator) -> None:
    if (imitation := climber.imitation) is not None and imitation.actor.parts > 1:
        ways = imitation(forces.observations)
        actions = imitation.warp.inverse(ways.means).to(forces.actions)
        values = torch.stack([q(x, ALL) for x in actions.unbind(1)], 1)
        climber.choose(forces.observations, best_ways(values, ways, noise), generator)


def _objective(data: Dataset, config: Config, options: dict[str, Any]) -> MPGK:
    names = ("estimator", "smoothing", "bandwidth", "reach", "correction", "imagined", "caution")
    most = None if math.isinf(config.max_coefficient) else config.max_coefficient
    with warnings.catch_warnings():  # imagined states are only a default here, for nuisances that allow them
        warnings.filterwarnings("ignore", "imagined=")
        return MPGK(data, **{name: getattr(config, name) for name in names}, max_coefficient=most, **options)
