"""The actor, its optimiser and its objective: one round of ascent, and the state that a checkpoint holds."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any

import torch
from torch import nn

from ..data.dataset import Dataset
from ..errors import DivergenceError, InputError
from ..estimation.logging_value import logging_value
from ..estimation.mpgk import MPGK
from ..policies import derivatives
from ..runtime.cores import meanwhile
from ..settings import budgets
from .actor import Actor, clone
from .config import Config
from .guard import Guard, Pace
from .path import Path


class Ascent:
    def __init__(self, data: Dataset, config: Config, start: Any, **options: Any) -> None:
        """`start` is the user's policy, which is copied, or None to start from the clone."""
        self.config = config
        self.objective = MPGK(
            data,
            estimator=config.estimator,
            smoothing=config.smoothing,
            bandwidth=config.bandwidth,
            folds=config.folds,
            reach=config.reach,
            correction=config.correction,
            max_coefficient=None if math.isinf(config.max_coefficient) else config.max_coefficient,
            batch_size=config.batch_size or None,
            imagined=config.imagined,
            caution=config.caution,
            refit_rows=config.refit_rows or None,
            **options,
        )
        problem = self.objective.problem
        self.clone = Actor.fresh(problem.pool, config.hidden)
        self.clone.columns = data.columns
        self.policy: nn.Module = copy.deepcopy(self.clone if start is None else problem.policy(start).function)
        if not isinstance(self.policy, nn.Module):
            raise InputError("Only an nn.Module can be trained. Wrap the policy's function and parameters in one.")
        self.wrapped = problem.policy(self.policy)
        derivatives.size(self.wrapped)
        self.starts_from_clone = start is None
        parameters = [p for p in self.policy.parameters() if p.requires_grad]
        self.optimizer = (torch.optim.Adam if config.optimizer == "adam" else torch.optim.SGD)(parameters)
        self.pace = Pace(derivatives.flat_parameters(self.wrapped))
        self.path = Path(config.rounds)
        self.parts: dict[str, Any] = {
            "policy": self.policy,
            "clone": self.clone,
            "objective": self.objective,
            "optimizer": self.optimizer,
            "pace": self.pace,
            "path": self.path,
        }

    @cached_property
    def logging_value(self) -> float:
        return float(logging_value(self.objective.problem, self.objective.learner.settings).mean)

    def begin(self) -> None:
        """Fit the clone, and beside it all that no policy changes."""
        pool, needed = self.objective.problem.pool, self.starts_from_clone or self.config.pull > 0

        def cloned() -> dict[str, Any]:
            clone(self.clone, pool, self.config.clone_steps if needed else 0)
            return self.clone.state_dict()

        with meanwhile(cloned, needed and pool.parallel) as weights:
            if self.config.rounds:
                self.objective.learner.prepare()
            self.clone.load_state_dict(weights())
        if self.starts_from_clone:
            self.policy.load_state_dict(self.clone.state_dict())
            self.pace.before = derivatives.flat_parameters(self.wrapped).detach()
        self.path.record(0, self.policy)

    @torch.enable_grad()
    def ascend(self, turn: int) -> None:
        """One round's steps, on the nuisances of the last refit."""
        config, objective, noise = self.config, self.objective, self.objective.learner.noise
        force = float((objective.coefficients * noise).norm(dim=-1).sum())
        fall = min(1, 2 - 2 * turn / config.rounds)
        trust = config.trust if math.isinf(config.trust) else config.trust * fall * self._pace()
        guard = Guard(self.clone, noise, force, trust, config.pull)
        # The paper's ascent takes the gradient as it is. Adam gets it in units of the force, and a falling rate.
        adam = config.optimizer == "adam"
        unit = force if adam and force > 0 else 1.0
        self.optimizer.param_groups[0]["lr"] = config.learning_rate * (fall if adam else 1)
        for _ in range(config.steps):
            loss = objective(self.policy, penalty=guard) / unit
            self.optimizer.zero_grad()
            loss.backward()
            self.optimizer.step()
            for parameter in self.optimizer.param_groups[0]["params"]:
                if config.parameter_bounds is not None:
                    parameter.detach().clamp_(*config.parameter_bounds)
                if not (loss.isfinite() and parameter.isfinite().all()):
                    raise DivergenceError("The policy's parameters are no longer finite. Lower learning_rate.")
        self.optimizer.zero_grad()
        self.path.record(turn + 1, self.policy)

    def _pace(self) -> float:
        batches = budgets.PACE_BATCHES if self.config.batch_size else 1
        gain = -torch.stack([self.objective(self.policy) for _ in range(batches)]).sum()
        ascent = derivatives.flat_gradient(self.wrapped, gain, torch.ones_like(gain))
        return self.pace(derivatives.flat_parameters(self.wrapped), ascent)

    def state_dict(self) -> dict[str, Any]:
        """No generator is in it, since every draw is seeded by the run's seed and a count that is."""
        return {name: part.state_dict() for name, part in self.parts.items()}

    def load_state_dict(self, state: dict[str, Any], done: int) -> None:
        """`done` is the number of rounds that the state has behind it."""
        start = copy.deepcopy(self.policy)
        for name, part in self.parts.items():
            part.load_state_dict(state.get(name, {}))
        if "path" not in state:  # a version 1 checkpoint shows only the two ends of the way so far
            self.path.record(0, self.clone if self.starts_from_clone else start)
            self.path.record(done, self.policy, always=True)
