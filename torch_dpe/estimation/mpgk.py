"""`MPGK`: the gradient estimate as a loss, for anyone's own loop and optimiser."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Unpack

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..data.dataset import Dataset
from ..errors import DivergenceError, InputError
from ..inference.evidence import Scores
from ..model.caution import Caution
from ..model.imagination import Imagination
from ..model.slopes import capped
from ..networks.sampling import seeded, take
from ..nuisances.interface import Nuisances
from ..nuisances.learner import Learner
from ..nuisances.neural import NeuralQ
from ..policies import derivatives
from ..policies.wrapping import CHUNK, Policy
from ..problem.options import Keywords, Options
from ..problem.problem import Problem
from ..runtime.cores import sharing_cores
from ..runtime.devices import has_float64
from ..runtime.workers import all_reduced
from ..settings.keywords import documented
from . import bandwidth
from .coefficients import Linearisation, linearise, measured_shares, term_shares
from .cross_fitting import CrossFit
from .episode_scores import episode_scores
from .fold_nuisances import FoldNuisances
from .gradient import directions_for, fixed_correction
from .old_states import upgrade
from .steps import gradient_evidence, with_foresight

Penalty = Callable[[Tensor, Tensor, Tensor], Tensor]  # (observations, actions, actions at the last refit) to [N]


@documented(Options)
class MPGK(nn.Module):
    """A loss whose gradient in the policy's parameters is minus the estimated policy gradient.

    By default each call solves the heads afresh for the current policy, on all the rows. With `batch_size`, the
    heads are solved once in `refit`, and each call draws that many rows.
    """

    bandwidth: Tensor
    refits: Tensor

    def __init__(
        self,
        data: Dataset,
        *,
        reach: float = 1.0,
        batch_size: int | None = None,
        refit_rows: int | None = None,
        imagined: float = 0.0,
        caution: float = 0.0,
        correction: float | str = "auto",
        max_coefficient: float | None = None,
        **options: Unpack[Keywords],
    ) -> None:
        super().__init__()
        for name, value, most in (("reach", reach, 1), ("imagined", imagined, 10), ("caution", caution, 2)):
            if not (isinstance(value, int | float) and 0 <= value <= most):
                raise InputError(f"{name} is {value!r}. Give a number from 0 to {most}.")
        for name, size in (
            ("batch_size", batch_size),
            ("refit_rows", refit_rows),
            ("max_coefficient", max_coefficient),
        ):
            if size is not None and not size > 0:
                raise InputError(f"{name} is {size!r}. Give a positive number, or None.")
        self.caution, self.batch_size, self.refit_rows = caution, batch_size, refit_rows
        self.max_coefficient, self.imagined = max_coefficient, imagined
        self._lay_out(data, Options.of(options), reach, correction)

    def _lay_out(self, data: Dataset, options: Options, reach: float, correction: float | str) -> None:
        """All that lives on the device."""
        problem, rough = Problem.of(data, options, gradient=True), self.refit_rows is not None
        if reach < 1 and problem.estimator.weights == "cumulative":
            raise InputError("Cumulative weights start from an episode's first step. Leave reach at 1, or use mpg.")
        self.problem = replace(problem, reach=reach, fine=not rough, rough=rough)
        self.part = self.problem  # the part of the logs that the last refit took
        self.learner = Learner(self.problem, brief=rough)
        self.correction = fixed_correction(self.problem, correction)
        self.shares = term_shares(1.0 if self.correction is None else self.correction).to(self.problem.device)
        if self.learner.has_networks:
            self.networks = self.learner.networks
        modelled = isinstance(self.learner.q, NeuralQ) and self.networks.dynamics is not None
        self.imagined = self.imagined if modelled and problem.estimator.q_at != "none" else 0.0
        if self.imagined:
            self.networks.imagination = Imagination(self.problem.pool)
        self.scores: Scores | None = None  # the last refit's, along a few directions
        kernel, actions = bandwidth.given(self.problem), self.problem.rows.actions
        self.register_buffer("bandwidth", kernel.bandwidth if kernel else torch.zeros_like(actions[0]))
        self.register_buffer("refits", torch.zeros((), dtype=torch.int64, device=problem.device))
        self._fit: Nuisances | None = None
        self._rows: tuple[Tensor, ...] = ()  # observations, steps, actions at the last solve, and coefficients

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> MPGK:
        """`to` takes the logs along. A device without float64 gets nothing, and the policy is still called there."""
        problem, device = self.problem, fn(self.refits).device
        if device == problem.device:
            return super()._apply(fn, recurse)
        if has_float64(device):
            state, correction = self.state_dict(), "auto" if self.correction is None else self.correction
            vars(self).pop("_caution", None)
            self._lay_out(problem.data, replace(problem.options, device=device), problem.reach, correction)
            self.load_state_dict(state)
        return self

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        state, prefix = arguments[:2]
        upgrade(state, prefix, self.state_dict())
        super()._load_from_state_dict(*arguments, **options)

    @cached_property
    def _caution(self) -> Caution:
        return Caution.of(self.problem.pool, self.caution, self.learner.noise)

    @property
    def fit(self) -> Nuisances:
        if self._fit is None:
            raise InputError("The nuisances are not fitted yet. Call refit(policy) first.")
        return self._fit

    def refit(self, policy: Any) -> None:
        """Update the nuisances for `policy`, from where they are. The first call also settles the bandwidth."""
        with self._refitting(policy):
            pass

    @contextmanager
    def _refitting(self, policy: Any) -> Iterator[None]:
        """A refit in two halves. Between them the nuisances are ready, and the gradient is not."""
        with torch.inference_mode(False), sharing_cores():
            turn = int(self.refits)
            problem = self.problem.part(turn, self.refit_rows)
            self.part = replace(problem, beyond=())
            wrapped = problem.policy(policy)
            self.learner.prepare()
            if self.imagined and self.caution and self.networks.imagination:  # not sooner, since the noise needs a fit
                self.networks.imagination.caution = self._caution if wrapped.parameters() else None
            needed = wrapped.parameters() and (turn == 0 or self.correction is None)
            along = directions_for(problem, wrapped) if needed else None
            self.scores = None
            if self.bandwidth.all():
                fit = self.learner.fit(self.part, wrapped, [problem.kernel(self.bandwidth)], warm=True)[0]
                self._fit = with_foresight(self.part, fit, slopes=True)
            else:
                self.scores = gradient_evidence(problem, self.learner, wrapped, along).scores
                self._fit = replace(self.scores.nuisances, kernels=[self.scores.kernel])
                self.bandwidth = self.scores.kernel.bandwidth
            self.refits += 1
            self._generator = seeded(problem.options.seed, "actor batches", turn)
            yield
            shared = CrossFit(self.part, self.fit, slopes=True)
            if self.correction is None and along is not None:
                self.scores = self.scores or episode_scores(self.part, self.fit, along, shared)[0]
            self._linearise(shared)

    @torch.inference_mode(False)
    def _follow(self, policy: Policy) -> None:
        """Solve the heads again if the policy has moved."""
        target, rows = replace(self.fit.target, policy=policy), self.part.rows
        if not torch.equal(actions := target.actions(rows.observations, rows.steps), self.fit.actions):
            self._fit = with_foresight(self.part, replace(self.fit, target=target, actions=actions), slopes=True)
            self._linearise()

    def _linearise(self, shared: CrossFit | None = None) -> None:
        problem = self.part
        self.linearisation: Linearisation = linearise(problem, self.fit, shared)
        if self.correction is None and self.scores is not None:
            self.shares = measured_shares(self.scores, self.linearisation).to(self.shares)
        coefficients, value = problem.workers.sum(
            self.linearisation.coefficients @ self.shares, self.linearisation.value
        )
        if not coefficients.isfinite().all():
            raise DivergenceError("The gradient estimate is not finite. Widen the bandwidth, or lower learning_rate.")
        if self.max_coefficient is not None:
            coefficients = capped(coefficients, self.bandwidth, self.max_coefficient)
        self.coefficients, self._value = coefficients, value
        self._rest = None if self.linearisation.rest is None else self.shares @ self.linearisation.rest
        self._rows = (problem.rows.observations, problem.rows.steps, self.fit.actions, coefficients)
        if self.imagined and self.fit.target.policy.parameters():
            self._rows = tuple(map(torch.cat, zip(self._rows, self._imagine(), strict=True)))

    def _imagine(self) -> tuple[Tensor, ...]:
        """Rows in imagined states, with coefficients on the scale of the logged rows' own."""
        target, count = self.fit.target, math.ceil(self.imagined * len(self.coefficients))
        generator = seeded(self.problem.options.seed, "imagined", int(self.refits))
        networks = self.networks
        assert networks.imagination is not None and networks.dynamics is not None and networks.q is not None
        observations, steps, slopes = networks.imagination.sample(
            networks.dynamics, networks.q, target, count, generator
        )
        slopes = capped(slopes.double(), self.bandwidth, self.max_coefficient or count)
        direct = self.problem.workers.sum(self.linearisation.coefficients[..., 0])[0]
        plain, corrected, size = ((x * self.bandwidth).norm(dim=-1).mean() for x in (direct, self.coefficients, slopes))
        # The noisier the correction, the more the model counts; but it fades as the direct term does, near an optimum.
        wanted = (plain * corrected).sqrt()
        return observations, steps, target.actions(observations, steps), slopes * wanted / size.clamp(min=1e-100)

    def forward(self, policy: Any, *, penalty: Penalty | None = None) -> Tensor:
        """Minus the estimated objective, plus the mean of `penalty` over the same rows."""
        if self._fit is None:
            self.refit(policy)
        problem, wrapped = self.part, Policy(policy, len(self.bandwidth))
        rows = problem.rows
        if self.batch_size is None:
            self._follow(wrapped)
            chosen = torch.arange(len(self._rows[0]))
        else:
            chosen = torch.randint(len(self._rows[0]), (self.batch_size,), generator=self._generator)

        columns = self._rows  # the backward pass may come after the next refit

        def part(index: Tensor) -> Tensor:
            observations, steps, before, coefficients = (take(x, index) for x in columns)
            actions = wrapped(observations, steps)
            gain = len(rows) * (coefficients * (problem.support.clip(actions) - before)).sum()
            return ((0 if penalty is None else penalty(observations, actions, before).sum()) - gain) / len(chosen)

        # Recomputing each chunk in the backward pass keeps memory independent of the number of rows.
        chunks = problem.workers.share(chosen).split(CHUNK)
        run = part if len(chunks) == 1 else partial(checkpoint, part, use_reentrant=False, preserve_rng_state=False)
        loss = torch.stack([run(chunk) for chunk in chunks]).sum()
        if torch.is_grad_enabled() and not loss.requires_grad:
            raise InputError("The policy's actions have no gradient. Pass an nn.Module with trainable parameters.")
        if self._rest is not None:
            flat = derivatives.flat_parameters(wrapped)
            loss = loss - self._rest @ (flat - flat.detach()).to(self._rest)
        return (self._shared(loss, policy, wrapped) - self._value).to(self.bandwidth.dtype)

    def _shared(self, loss: Tensor, policy: Any, wrapped: Policy) -> Tensor:
        """A loss with the same gradient on every worker: summed over shards, or averaged over DDP's replicas."""
        workers, replicated = self.problem.workers, isinstance(policy, nn.parallel.DistributedDataParallel)
        if not (loss.requires_grad and (workers.size > 1 or replicated)):
            return loss
        gradient = derivatives.flat_gradient(wrapped, loss, torch.ones_like(loss))
        if workers.size > 1:
            gradient, loss = workers.sum(gradient, loss.detach().to(gradient))
        else:
            gradient = all_reduced(gradient, policy.process_group) / dist.get_world_size(policy.process_group)
        flat = derivatives.flat_parameters(wrapped)
        return loss.detach() + gradient @ (flat - flat.detach())

    def nuisances(self, fold: int = 0, *, directions: Any = None) -> FoldNuisances:
        """One fold's q, d_q, w and d_w as functions. Derivatives are along `directions`, as in `gradient`."""
        if not 0 <= fold < self.problem.options.folds:
            raise InputError(f"fold is {fold}. Give a number from 0 to {self.problem.options.folds - 1}.")
        along = directions_for(self.problem, self.fit.target.policy, directions)
        return FoldNuisances(self.part, self.fit, fold, along)
