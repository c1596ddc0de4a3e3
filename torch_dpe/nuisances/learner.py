"""The second step of an estimate: fit q, w and π_b for each fold. The learner is the one thing that changes."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..formulas.kernels import Kernel
from ..policies.wrapping import Policy
from ..problem.pool import Pool
from ..problem.problem import Problem
from ..problem.target import Target
from ..runtime.cores import meanwhile
from ..settings import thresholds
from .by_fold import QByFold, RatioByFold
from .density import Behavior, Density, known_density, log_density, noise_scale
from .interface import FittedQ, Nuisances, QLearner, RatioLearner
from .neural import Networks, NeuralQ, NeuralRatio
from .settings import Neural, kind_named


class Learner:
    """Holds the networks between fits, so that policies share what no policy changes, and refits start warm."""

    def __init__(self, problem: Problem, brief: bool = False) -> None:
        self.brief = brief  # as in `Budget`
        self.problem = problem  # its pool gives the networks their scales, the one-step model and the density
        chosen = _chosen(problem.options.nuisances)
        self.settings = chosen if isinstance(chosen, Neural) else Neural()
        self.q: QLearner = QByFold(chosen.fit_q) if hasattr(chosen, "fit_q") else NeuralQ(self.networks)
        self.w: RatioLearner = RatioByFold(chosen.fit_w) if hasattr(chosen, "fit_w") else NeuralRatio(self.networks)
        self._behavior: tuple[Pool, Behavior] | None = None

    @cached_property
    def networks(self) -> Networks:
        return Networks(self.problem.pool, self.settings, self.problem.fine, self.brief)

    @property
    def has_networks(self) -> bool:
        return "networks" in vars(self)

    @property
    def repeats(self) -> int:
        """How often to deal the folds. Only networks for q leave much to luck."""
        return self.networks.budget.repeats if isinstance(self.q, NeuralQ) and self.problem.pool.folds > 1 else 1

    @property
    def parallel(self) -> bool:
        """Whether policies can be fitted side by side. A user's own nuisances may not be safe for that."""
        own = isinstance(self.q, NeuralQ) and isinstance(self.w, NeuralRatio)
        return own and self.problem.pool.parallel and not callable(self.problem.options.behavior)

    def prepare(self) -> None:
        """Fit all that no policy changes."""
        networks = self.networks
        beside = self.problem.pool.parallel and not networks.behavior.regression.trained
        with meanwhile(lambda: networks.fitted_behavior().state_dict(), beside) as density:
            if isinstance(self.q, NeuralQ) and self.problem.estimator.q_at != "none":
                networks.fit_outcomes()
            networks.behavior.load_state_dict(density())

    def prepared(self) -> dict[str, Any]:
        """The same, as a job: its result is for `networks.load_state_dict`."""
        self.prepare()
        return self.networks.state_dict()

    def twin(self) -> Learner:
        """A learner for another policy, which shares what this one has prepared."""
        twin = copy.copy(self)
        twin.networks = self.networks.twin()
        twin.q = NeuralQ(twin.networks) if isinstance(self.q, NeuralQ) else self.q
        twin.w = NeuralRatio(twin.networks) if isinstance(self.w, NeuralRatio) else self.w
        return twin

    def fit(self, problem: Problem, policy: Policy, kernels: Sequence[Kernel], warm: bool = False) -> list[Nuisances]:
        """Nuisances for all the `kernels`, in as few fits as will serve them. Unless `warm`, each starts afresh."""
        if problem.estimator.smoothing > 0 or self.w.follows_bandwidth:
            return [self._fit(problem, policy, kernel, [kernel], warm) for kernel in kernels]
        pilot = kernels[min(1, len(kernels) - 1)] if isinstance(problem.options.bandwidth, str) else kernels[0]
        return [self._fit(problem, policy, pilot, kernels, warm)]

    def _fit(self, problem: Problem, policy: Policy, pilot: Kernel, served: Sequence[Kernel], warm: bool) -> Nuisances:
        estimator, nothing = problem.estimator, [None] * problem.pool.folds
        target = Target(policy, pilot, estimator.smoothing, problem.estimand)
        actions = target.actions(problem.rows.observations, problem.rows.steps)
        behavior = self.behavior(problem)
        if not warm and self.has_networks:
            self.networks.reset()
        q = self.q.fit(problem, target, actions) if estimator.q_at != "none" else FittedQ(nothing)
        w = self.w.fit(problem, target, actions, behavior) if estimator.weights == "marginal" else nothing
        return Nuisances(target, actions, q, w, behavior, served)

    def behavior(self, problem: Problem) -> Behavior:
        """π_b on the problem's pool."""
        if self._behavior is None or self._behavior[0] is not problem.pool:
            on_pool = torch.stack([log_density(self._at_logged(k), problem.rows) for k in range(problem.pool.folds)])
            moments = partial(self.networks.fitted_behavior().moments, k=0)
            behavior = Behavior(self._densities, self._logged, self.noise, on_pool, moments, self._objections)
            self._behavior = problem.pool, behavior
        return self._behavior[1]

    @cached_property
    def noise(self) -> Tensor:
        """The logging policy's standard deviation around each state, [A]."""
        pool = self.problem.pool
        held_out = [pool.rows[(pool.fold == k) & pool.rows.usable] for k in range(pool.folds)]
        log_probs = torch.cat([log_density(self._at_logged(k), rows) for k, rows in enumerate(held_out)])
        observations = torch.cat([rows.observations for rows in held_out])
        actions = torch.cat([rows.actions for rows in held_out])
        return noise_scale(observations, actions, log_probs, pool.support)

    @property
    def _logged(self) -> bool:
        return (
            self.problem.options.behavior is None and self.problem.data.log_probs is not None and not self._objections
        )

    @cached_property
    def _objections(self) -> list[str]:
        """Why the logged propensities will not do, if they would otherwise be used."""
        problem = self.problem
        if problem.options.behavior is not None or problem.data.log_probs is None:
            return []
        if problem.support.atoms.any():
            return [
                "Some logged actions were clipped onto a bound, where log_probs cannot give their probability, "
                "so the behaviour density was fitted."
            ]
        # No density can explain held-out actions better than the true one does.
        rows = problem.rows[(problem.pool.fold == 0) & problem.rows.usable]
        gain = (log_density(self._densities[0], rows) - rows.log_probs).mean() / rows.actions.shape[1]
        if gain > thresholds.PROPENSITY_MISFIT:
            return [
                "The logged log_probs explain the actions far worse than a fitted density does, so they cannot be "
                "the logging policy's. The fitted density was used instead."
            ]
        return []

    def _at_logged(self, k: int) -> Density | None:
        return None if self._logged else self._densities[k]

    @cached_property
    def _densities(self) -> list[Density]:
        problem, folds = self.problem, range(self.problem.pool.folds)
        if callable(problem.options.behavior):
            return [known_density(problem.options.behavior, problem.support) for _ in folds]
        return [partial(self.networks.fitted_behavior(), members=k) for k in folds]


def _chosen(nuisances: Any) -> Any:
    chosen = kind_named(nuisances)() if isinstance(nuisances, str) else nuisances or Neural()
    if not (isinstance(chosen, Neural) or hasattr(chosen, "fit_q") or hasattr(chosen, "fit_w")):
        raise InputError(
            f"nuisances, of type {type(chosen).__name__}, has neither fit_q nor fit_w. "
            "Pass Neural(...), Sieve(...) or an object with one of those methods."
        )
    return chosen
