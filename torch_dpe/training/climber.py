"""One actor, its optimiser, and the steps that it takes in a round."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import DivergenceError, InputError
from ..estimation.forces import Forces
from ..estimation.sharing import shared
from ..networks.descent import schedule
from ..networks.sampling import take
from ..networks.tensors import chunked
from ..policies import derivatives
from ..problem.problem import Problem
from ..settings import budgets, thresholds
from .actor import Actor
from .config import Config
from .guard import Guard
from .imitation import Imitation
from .limits import Prices
from .path import Path
from .restricted import Restricted


@dataclass(frozen=True)
class Ground:
    """What a round's steps stand on."""

    forces: Forces
    guard: Guard
    pull: float
    doubt: float  # what the verdict's margin would be for a policy that keeps to the usual action, in the forces' units
    curvature: float  # how fast the gain levels off as the actions move, likewise
    room: Tensor  # [C], how much each limited cost may still rise, likewise


class Climber:
    def __init__(
        self, inner: nn.Module, rules: dict[str, Any] | None, problem: Problem, config: Config, limits: int
    ) -> None:
        """`inner` is the module that learns. `policy` is that with the rules, and is what gets valued and deployed."""
        self.inner, self.problem, self.config, self.rules = inner, problem, config, rules
        self.policy, self.wrapped = self.ruled(inner), problem.policy(inner)
        self.imitation: Imitation | None = None  # that it is held near, if not the usual action
        derivatives.size(self.wrapped)
        self.rounds, self.steps = config.rounds or 0, config.steps or 0  # the config is filled by now
        self.parameters: list[Tensor] = [p for p in inner.parameters() if p.requires_grad]
        self.bounds = _bounds(inner, config.parameter_bounds)
        self.optimizer = (torch.optim.Adam if config.optimizer == "adam" else torch.optim.SGD)(
            self.parameters, foreach=True
        )
        if limits and config.optimizer == "adam":  # with more momentum, the actor and the prices chase each other
            self.optimizer.param_groups[0]["betas"] = (0.5, 0.999)
        self.path, self.prices = Path(self.rounds, straight=bool(limits)), Prices(limits)

    def ruled(self, inner: nn.Module) -> nn.Module:
        return inner if self.rules is None else Restricted(inner, self.rules)

    @property
    def _saved(self) -> dict[str, Any]:
        return {"policy": self.inner, "optimizer": self.optimizer, "path": self.path, "prices": self.prices}

    def state_dict(self) -> dict[str, Any]:
        saved = self._saved | ({"imitation": self.imitation} if self.imitation else {})
        return {name: part.state_dict() for name, part in saved.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self._saved.keys() & state.keys():
            self._saved[name].load_state_dict(state[name])
        if "imitation" in state:
            self.imitation = Imitation.of(state["imitation"], self.problem.pool)

    def _range(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        if isinstance(self.policy, Restricted):
            return self.policy.range(observations)
        low, high = self.problem.support.bounds
        return low.expand(len(observations), -1), high.expand(len(observations), -1)

    def _unrounded(self, observations: Tensor, steps: Tensor) -> Tensor:
        """Small steps add up only before the actions are rounded to their levels."""
        if isinstance(self.inner, Actor):
            return self.inner.unrounded(observations).to(observations)
        return self.wrapped(observations, steps)

    @torch.enable_grad()
    def ascend(
        self, turn: int, ground: Ground, generator: torch.Generator, follow: Callable[[], Forces] | None = None
    ) -> None:
        """With `follow`, the forces are found again after each step."""
        config, workers, forces, guard = self.config, self.problem.workers, ground.forces, ground.guard
        low, high = self._range(forces.observations)
        before = chunked(self._unrounded, forces.observations, forces.steps, dtype=None).clamp(low, high)
        fall = self._fall(turn)
        trust = config.trust * fall
        force = self.prices.begin(forces.coefficients * guard.units[..., None], trust, ground.doubt)
        if math.isfinite(trust) and ground.curvature * trust > force > 0:  # no further than Newton's step
            trust = force / ground.curvature
        # The paper's ascent takes the gradient as it is. Adam gets it in units of the force, and a falling rate.
        adam = config.optimizer == "adam"
        gains = self._gains(forces, guard, min(trust, 1) / fall) if adam else None
        for step in range(self.steps):
            self.optimizer.param_groups[0]["lr"] = config.learning_rate * (self._rate(turn, step) if adam else 1)
            forces = follow() if follow is not None and step else forces
            count = config.batch_size or len(forces)
            rows = workers.share(
                torch.randint(len(forces), (count,), generator=generator) if config.batch_size else torch.arange(count)
            )
            free = self._unrounded(take(forces.observations, rows), take(forces.steps, rows))
            actions, earlier = free.clamp(take(low, rows), take(high, rows)), take(before, rows)
            changes = (
                len(forces) / count * (take(forces.coefficients, rows) * (actions - earlier)[..., None]).sum((0, 1))
            )
            if len(forces.rest):
                flat = derivatives.flat_parameters(self.wrapped)
                changes = changes + (flat - flat.detach()).to(changes) @ forces.rest / workers.size
            # An output beyond its range has no gradient, so the trust region draws it back to where it has.
            penalties, variances = guard(rows, actions, earlier, trust, ground.pull)
            penalties = penalties + ((free - actions) / take(guard.units, rows)).square().sum(-1) / trust / 2
            variance, changed = workers.sum(variances.detach().sum() / count, changes.detach())
            # It has the slope of the variance's root.
            margin = ground.doubt * variances.sum() / count / 2 / variance.clamp(min=1).sqrt()
            loss = (
                force * penalties.sum() / count + margin - changes @ self.prices(changed[1:] - ground.room).to(changes)
            )
            self._step(shared(loss, None, self.wrapped, workers) / (force if adam and force > 0 else 1.0), gains)

    def _fall(self, done: float) -> float:
        """1, and then down to 0 over the second half of the rounds."""
        return min(1, 2 - 2 * done / self.rounds)

    def _rate(self, turn: int, step: int) -> float:
        """Under limits each round ends at rest, or the prices would swing."""
        within = step / self.steps
        return self._fall(turn) * (1 - within) if self.config.limits else self._fall(turn + within)

    def _step(self, loss: Tensor, gains: list[Tensor] | None) -> None:
        self.optimizer.zero_grad()
        loss.backward()
        earlier = [] if gains is None else [p.detach().clone() for p in self.parameters]
        self.optimizer.step()
        self.optimizer.zero_grad()
        with torch.no_grad():
            for parameter, start, gain in zip(self.parameters, earlier, gains or (), strict=False):
                parameter.copy_(start.lerp(parameter, gain))
            for parameter, (low, high) in self.bounds:
                parameter.clamp_(low, high)
            if not (loss + torch.stack(torch._foreach_norm(self.parameters, 1)).sum().to(loss.device)).isfinite():
                raise DivergenceError("The policy's parameters are no longer finite. Lower learning_rate.")

    def _gains(self, forces: Forces, guard: Guard, trust: float) -> list[Tensor] | None:
        """A few parameters, such as a controller's gains, may each have far to go, in units of its own.

        So Adam's steps are lengthened until the trust region, and not the rate, is what holds each one back.
        """
        if (size := derivatives.size(self.wrapped)) > budgets.SMALL_ACTOR:
            return None
        rows = slice(None, None, -(-len(forces) // budgets.ACTOR_BATCH))
        directions = torch.eye(size, dtype=torch.float64, device=self.problem.device)
        tangents = derivatives.jvp(self.wrapped, lambda x: x, forces.observations[rows], forces.steps[rows], directions)
        sizes = (tangents / guard.units[rows, :, None]).square().sum(1).mean(0).sqrt()
        sizes = sizes.clamp(min=1e-3 * float(sizes.max()))  # a parameter that hardly acts yet may act later
        gains = (
            (2 * trust / size**0.5 / self.steps / self.config.learning_rate / sizes).nan_to_num(1, 1, 1).clamp(min=1)
        )
        each = zip(self.wrapped.parameters(), gains.split([p.numel() for p in self.wrapped.parameters()]), strict=True)
        return [gain.view_as(p).to(p) for p, gain in each if p.requires_grad]

    @torch.enable_grad()
    def imitate(self, forces: Forces, guard: Guard, wanted: Tensor, generator: torch.Generator) -> None:
        """Move the actions straight to those `wanted` in the forces' states."""
        config, workers = self.config, self.problem.workers
        self.optimizer.param_groups[0]["lr"] = config.learning_rate
        gains = self._gains(forces, guard, 1.0) if config.optimizer == "adam" else None
        for _ in range(thresholds.LEAP_ROUNDS * self.steps):
            rows = workers.share(torch.randint(len(forces), (budgets.ACTOR_BATCH,), generator=generator))
            errors = (
                self._unrounded(take(forces.observations, rows), take(forces.steps, rows)) - take(wanted, rows)
            ) / take(guard.units, rows)
            # The absolute error, since the mean of two peaks is the valley between them.
            self._step(shared(errors.abs().sum() / budgets.ACTOR_BATCH, None, self.wrapped, workers), gains)

    @torch.enable_grad()
    def choose(self, observations: Tensor, shares: Tensor, generator: torch.Generator) -> None:
        """Teach the actor these `shares` [n, P] of its parts. Every worker takes the same steps."""
        actor = self.inner
        assert isinstance(actor, Actor) and actor.chooser is not None
        optimizer = torch.optim.Adam(actor.chooser.parameters(), foreach=True)
        for step in range(budgets.CHOICE_STEPS):
            rows = torch.randint(len(shares), (budgets.ACTOR_BATCH,), generator=generator)
            optimizer.param_groups[0]["lr"] = budgets.CHOICE_RATE * schedule(step, budgets.CHOICE_STEPS)
            (-(take(shares, rows) * actor.log_shares(take(observations, rows))).sum(1).mean()).backward()
            optimizer.step()
            optimizer.zero_grad()


def _bounds(policy: nn.Module, given: Any) -> list[tuple[Tensor, tuple[float, float]]]:
    named = {name: p for name, p in policy.named_parameters() if p.requires_grad}
    if not isinstance(given, dict):
        return [] if given is None else [(p, given) for p in named.values()]
    if missing := sorted(given.keys() - named.keys()):
        raise InputError(f"parameter_bounds names {missing[0]!r}, but the policy's parameters are {', '.join(named)}.")
    return [(named[name], bounds) for name, bounds in given.items()]
