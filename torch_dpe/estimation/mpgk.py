"""`MPGK`: the gradient estimate as a loss, for anyone's own loop and optimiser."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..data.dataset import Dataset
from ..errors import InputError
from ..loading.extending import extended
from ..networks.sampling import seeded, take
from ..networks.tensors import slope_of
from ..nuisances.interface import Nuisances
from ..nuisances.learner import Learner
from ..policies import derivatives
from ..policies.wrapping import CHUNK, Policy
from ..problem.options import Keywords, Options
from ..problem.problem import Problem
from ..runtime.cores import sharing_cores
from ..runtime.devices import full_precision, has_float64
from ..settings import budgets
from ..settings.keywords import documented
from . import bandwidth
from .critic import Critic
from .fold_nuisances import FoldNuisances
from .gradient import directions_for, fixed_correction
from .monitoring import Report, report
from .old_states import upgrade
from .pulls import visits_in_reach
from .sharing import shared
from .solution import Solution, linearise, settle, solve

Penalty = Callable[[Tensor, Tensor, Tensor], Tensor]  # (observations, actions, actions at the last refit) to [N]


@documented(Options)
class MPGK(nn.Module):
    """A loss whose gradient in the policy's parameters is minus the estimated policy gradient.

    By default each call solves the heads afresh for the current policy, on all the rows. With `batch_size`, the
    heads are solved once in `refit`, and each call draws that many rows.
    """

    bandwidth: Tensor
    refits: Tensor
    folds: Tensor

    def __init__(
        self,
        data: Dataset,
        *,
        critic: Any = None,
        refit_every: int | None = None,
        reach: float | None = None,
        batch_size: int | None = None,
        refit_rows: int | None = None,
        imagined: float | None = None,
        caution: float | None = None,
        correction: float | str = "auto",
        max_coefficient: float | None = None,
        **options: Unpack[Keywords],
    ) -> None:
        super().__init__()
        sizes = dict(
            refit_every=refit_every, batch_size=batch_size, refit_rows=refit_rows, max_coefficient=max_coefficient
        )
        for name, size in sizes.items():
            if size is not None and not (isinstance(size, numbers.Real) and float(size) > 0):
                raise InputError(f"{name} is {size!r}. Give a positive number, or None.")
        self.critic = None if critic is None else Critic(critic, options.get("nuisances"))
        chosen = Options.of(options | ({} if self.critic is None else {"nuisances": self.critic}))
        method = {"reach": 1.0, "imagined": 0.0, "caution": 0.0}
        if refit_every is not None:  # many steps rest on one solve, so it takes the guards of `train`
            # A loop with its own critic weighs it against penalties in the logged states, so the pull must stay there.
            method = {"reach": budgets.REACH, "imagined": budgets.IMAGINED * (critic is None), "caution": 1.0}
            batch_size, max_coefficient = batch_size or budgets.ACTOR_BATCH, max_coefficient or budgets.LARGEST_PULL
            refit_rows = refit_rows or math.ceil(chosen.effort * budgets.REFIT_ROWS)
        self.refit_every, self.refit_rows = refit_every, refit_rows
        self.batch_size = batch_size and math.ceil(batch_size)
        self.max_coefficient, self.outcomes, self._correction = max_coefficient, [0], correction
        given = {"reach": reach, "imagined": imagined, "caution": caution}
        self._method = method | {name: x for name, x in given.items() if x is not None}
        self._lay_out(data, chosen)
        if imagined and self.problem.pool.sequential and not self.problem.method.imagined:
            warnings.warn(
                "imagined= is ignored: it needs a q, and the one-step model of the neural nuisances.", stacklevel=2
            )

    @full_precision()
    def _lay_out(self, data: Dataset, options: Options, folds: Tensor | None = None) -> None:
        """All that lives on the device."""
        problem = Problem.of(data, options, gradient=True)
        problem = problem if folds is None else problem.with_folds(folds)
        method = replace(problem.method, **self._method)  # type: ignore[arg-type]
        self.data, self.learner = data, Learner(problem)
        if not problem.pool.sequential:  # every logged state is a start, and none leads anywhere
            method = replace(method, reach=1.0, imagined=0.0)
        elif self.learner.networks.model is None or problem.estimator.q_at == "none":
            method = replace(method, imagined=0.0)
        self.problem = self.learner.problem = replace(problem, method=method)
        self.part = self.problem  # the part of the logs that the last refit took
        self.networks, self.correction = self.learner.networks, fixed_correction(problem, self._correction)
        kernel, actions = bandwidth.given(problem), problem.rows.actions
        self.register_buffer("bandwidth", kernel.bandwidth if kernel else torch.zeros_like(actions[0]))
        self.register_buffer("refits", torch.zeros((), dtype=torch.int64, device=problem.device))
        self.register_buffer("folds", problem.fold.to(problem.device))
        self._solution: Solution | None = None
        self._calls = 0

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> MPGK:
        """`to` takes the logs along. A device without float64 gets nothing, and the policy is still called there."""
        if (device := fn(self.refits).device) == self.problem.device:
            return super()._apply(fn, recurse)
        if has_float64(device):
            self._move(self.data, replace(self.problem.options, device=device))
        return self

    def _move(self, data: Dataset, options: Options) -> None:
        state = self.state_dict()
        self._lay_out(data, options)
        self.load_state_dict(state)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        """A state from fewer episodes loads too, as if the rest had come by `extend`."""
        upgrade(state, prefix, self.folds)
        width = 1 + self.data.observations.shape[1]
        if (saved := len(state.get(f"{prefix}networks.seen", range(width)))) != width:
            raise InputError(
                f"This state is for observations of width {saved - 1}, not {width - 1}. Give MPGK its own logs."
            )
        self._lay_out(self.data, self.problem.options, state.get(f"{prefix}folds"))
        state.update({name: x.to(self.problem.device) for name, x in state.items() if name.startswith(prefix)})
        state[f"{prefix}folds"] = self.folds
        super()._load_from_state_dict(state, prefix, *rest)

    def extend(self, more: Any) -> None:
        """Add episodes, from anything that `load` reads. The old ones keep their folds, and the fits go on warm."""
        self._move(extended(self.data, more), self.problem.options)

    @property
    def solution(self) -> Solution:
        if self._solution is None:
            raise InputError("The nuisances are not fitted yet. Call refit(policy) first.")
        return self._solution

    @property
    def fit(self) -> Nuisances:
        found = self.solution.linearised[0].crossed.nuisances
        return replace(found, kernels=[found.kernels[self.solution.rung]])

    @torch.inference_mode(False)
    @sharing_cores()
    def refit(self, policy: Any) -> None:
        """Update the nuisances for `policy`, from where they are. The first call also settles the bandwidth."""
        turn = int(self.refits)
        self._solution, self.part = None, self.problem.part(turn, self.refit_rows)
        if turn:  # the roll-outs' noise averages out over the refits
            self.part = replace(self.part, effort=self.part.effort.times(1 / 2))
        part, wrapped, behavior = self.part, self.part.policy(policy), self.learner.prepare()
        kernels = (
            [part.kernel(self.bandwidth)] if self.bandwidth.all() else bandwidth.candidates(part, behavior, wrapped)
        )
        fits = self.learner.fit(part, [wrapped], kernels, turn)
        directions = directions_for(part, wrapped) if wrapped.parameters() else None
        self._solve(*settle(part, fits, self.outcomes, directions, self.correction), turn)
        self.bandwidth, self.refits, self._calls = self.fit.kernels[0].bandwidth, self.refits + 1, 0
        self.generator = seeded(part.options.seed, "actor batches", turn)
        if self.critic is not None:
            self.critic.check(self.solution.linearised[0].terms)

    def _solve(self, linearised: list[Any], rung: int, shares: list[Tensor], turn: int) -> None:
        self._solution = solve(linearised, rung, shares, turn, self.max_coefficient)
        self._value = linearised[0].shares.total[:, rung].sum() / self.part.mass
        forces, mass = self._solution.forces, self.part.rows.mass
        visits = visits_in_reach(self.problem) * mass / mass.sum()
        self._on_logs = nn.functional.pad(visits, (0, len(forces) - len(mass)))[:, None]
        if self.critic is not None:  # its own part of the gradient is its slope on the logged rows
            slopes = slope_of(self.critic, forces.observations[: len(mass)], forces.actions[: len(mass)])
            self._critics_own = self._on_logs * nn.functional.pad(slopes, (0, 0, 0, len(forces) - len(mass)))

    @torch.inference_mode(False)
    @sharing_cores()
    def follow(self, policy: Policy) -> None:
        """Solve the heads again if the policy has moved, or the critic may have."""
        rows, solution = self.part.rows, self.solution
        actions = self.problem.support.clip(policy.act(rows.observations, rows.steps))
        if self.critic is not None or not torch.equal(actions, solution.forces.actions[: len(rows)]):
            nuisances = self.learner.for_others(self.part, self.fit, [policy])
            self._solve(linearise(self.part, nuisances, self.outcomes), 0, solution.shares, int(self.refits) - 1)

    def forward(self, policy: Any, *, penalty: Penalty | None = None) -> Tensor:
        """Minus the estimated objective, plus the mean of `penalty` over the same rows."""
        return self._loss(policy, penalty, False) - self._value.to(self.bandwidth.dtype)

    def correction_loss(self, policy: Any) -> Tensor:
        """Add it to your −critic(s, policy(s)).mean() over logged states, and the gradient has this one's direction."""
        if self.critic is None:
            raise InputError("correction_loss corrects your own critic. Give it as MPGK(data, critic=q).")
        return self._loss(policy, None, True) / visits_in_reach(self.problem)

    @full_precision()
    def _loss(self, policy: Any, penalty: Penalty | None, without_critic: bool) -> Tensor:
        if self._solution is None or self._calls >= (self.refit_every or math.inf):
            self.refit(policy)
        elif self.batch_size is None:
            self.follow(Policy(policy, len(self.bandwidth)))
        self._calls += 1
        # The backward pass may come after the next refit, so `part` must not read the module.
        wrapped, forces, noise = Policy(policy, len(self.bandwidth)), self.solution.forces, self.fit.behavior.noise
        coefficients, count, clip = forces.coefficients[..., 0], self.batch_size, self.problem.support.clip
        stiffness = float((coefficients * noise).norm(dim=1).sum()) if self.refit_every else 0.0
        # The critic's own part is taken out as it stood at the solve, and may be put back as it stands now.
        critic, on_logs = None if without_critic or count is None else self.critic, self._on_logs
        if critic is not None or without_critic:
            coefficients = coefficients - self._critics_own
        chosen = torch.arange(len(forces))
        if count is not None:
            chosen = torch.randint(len(forces), (count,), generator=self.generator)

        def part(index: Tensor) -> Tensor:
            observations, steps, before, pulls = (
                take(x, index) for x in (forces.observations, forces.steps, forces.actions, coefficients)
            )
            moves = clip(actions := wrapped(observations, steps)) - before
            if critic is not None:
                pulls = pulls + take(on_logs, index) * slope_of(critic, observations, clip(actions))
            total = stiffness * (moves / noise).square().sum() / 2 - len(forces) * (pulls * moves).sum()
            return (total if penalty is None else total + penalty(observations, actions, before).sum()) / len(chosen)

        # Later chunks are computed again in the backward pass, which keeps memory independent of the number of rows.
        chunks = self.problem.workers.share(chosen).split(CHUNK)
        again = partial(checkpoint, part, use_reentrant=False, preserve_rng_state=False)
        loss = torch.stack([(part if i < budgets.KEPT_CHUNKS else again)(x) for i, x in enumerate(chunks)]).sum()
        if torch.is_grad_enabled() and not loss.requires_grad:
            raise InputError("The policy's actions have no gradient. Pass an nn.Module with trainable parameters.")
        if len(forces.rest):
            flat = derivatives.flat_parameters(wrapped)
            loss = loss - forces.rest[:, 0] @ (flat - flat.detach()).to(forces.rest) / self.problem.workers.size
        return shared(loss, policy, wrapped, self.problem.workers).to(self.bandwidth.dtype)

    @torch.inference_mode(False)
    @sharing_cores()
    def report(self) -> Report:
        return report(self.part, self.fit, self.solution, self.learner)

    def metrics(self) -> dict[str, float]:
        """Measurements of the policy as it was at the last solve, under the tags that `train` gives TensorBoard."""
        return self.report().scalars

    @full_precision()
    def nuisances(self, fold: int = 0, *, directions: Any = None) -> FoldNuisances:
        """One fold's q, d_q, w and d_w as functions. Derivatives are along `directions`, as in `gradient`."""
        if not 0 <= fold < self.problem.options.folds:
            raise InputError(f"fold is {fold}. Give a number from 0 to {self.problem.options.folds - 1}.")
        along = directions_for(self.problem, self.fit.target.policy, directions)
        return FoldNuisances(self.part, self.fit, fold, along)
