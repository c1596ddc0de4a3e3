"""`MPGK`: the gradient estimate as a loss, for anyone's own loop and optimiser."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..data.dataset import Dataset
from ..errors import DivergenceError, InputError
from ..nuisances.caution import Caution
from ..nuisances.imagination import capped
from ..nuisances.protocol import seeded
from ..nuisances.stack import take
from ..policies import derivatives
from ..policies.wrapping import CHUNK, Policy
from . import bandwidth
from .gradients import directions_for, fixed_correction
from .nuisance_view import FoldNuisances
from .options import Options
from .study import Fit, Study
from .sweeps import Linearisation, linearise, sweep, term_shares

Penalty = Callable[[Tensor, Tensor, Tensor], Tensor]  # (observations, actions, actions at the last refit) to [N]


class MPGK(nn.Module):
    """A loss whose gradient in the policy's parameters is minus the estimated policy gradient.

    By default each call solves the heads afresh for the current policy, on all the rows. With `batch_size`, the
    heads are solved once in `refit`, and each call draws that many rows. With `refit_rows`, the fitting is spread over
    the refits: each takes another part of the data, of about that size. `imagined` adds, for each logged state, that
    many from the one-step model's roll-outs, which `caution` makes harsher. The other options are `evaluate`'s.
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
        **options: Any,
    ) -> None:
        super().__init__()
        self.study = Study(data, Options.of(options), fine=refit_rows is None)
        self.estimator = self.study.options.resolve(gradient=True)[1]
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
        if reach < 1 and self.estimator.weights == "cumulative":
            raise InputError("Cumulative weights start from an episode's first step. Leave reach at 1, or use mpg.")
        self.reach, self.caution, self.batch_size, self.refit_rows = reach, caution, batch_size, refit_rows
        self.correction, self.max_coefficient = fixed_correction(self.study, correction), max_coefficient
        self.shares = term_shares(1.0 if self.correction is None else self.correction).to(self.study.device)
        if not (hasattr(self.study.custom, "fit_q") and hasattr(self.study.custom, "fit_w")):
            self.networks = self.study.networks
        self.imagined = 0.0 if hasattr(self.study.custom, "fit_q") else imagined
        if self.imagined:
            self.networks.follow_policy()
        kernel, actions = bandwidth.given(self.study), self.study.pool.rows.actions
        self.register_buffer("bandwidth", kernel.bandwidth if kernel else torch.zeros_like(actions[0]))
        self.register_buffer("refits", torch.zeros((), dtype=torch.int64))
        self._fit: Fit | None = None
        self._rows: tuple[Tensor, ...] = ()  # observations, steps, actions at the last solve, and coefficients

    @property
    def fit(self) -> Fit:
        if self._fit is None:
            raise InputError("The nuisances are not fitted yet. Call refit(policy) first.")
        return self._fit

    @torch.inference_mode(False)
    def refit(self, policy: Any) -> None:
        """Update the nuisances for `policy`, from where they are. The first call also settles the bandwidth."""
        study, turn = self.study, int(self.refits)
        study.rotate(turn, self.refit_rows)
        wrapped = study.policy(policy)
        if self.imagined and self.caution:  # not sooner, since the noise may need a fit
            cautious = self.networks.dynamics is not None and wrapped.parameters()
            self.networks.caution = Caution(self.caution, study.noise, self.networks.territory) if cautious else None
        needed = wrapped.parameters() and (turn == 0 or self.correction is None)
        along = directions_for(study, wrapped) if needed else None
        scores = None
        if self.bandwidth.all():
            kernel = study.kernel(self.bandwidth)
            self._fit = study.fit(wrapped, self.estimator, kernel, self.reach, warm=True)
        else:
            choice = bandwidth.choose(study, wrapped, self.estimator, along, self.reach)
            self._fit, scores, self.bandwidth = choice.fit, choice.sweep, choice.sweep.kernel.bandwidth
        if self.correction is None and along is not None:
            scores = scores or sweep(self.fit, [study.kernel(self.bandwidth)], along, beyond_pool=False)[0]
            self.shares = term_shares(bandwidth.signal_share(scores.corrections)).to(self.shares)
        self.refits += 1
        self._generator = seeded(study.options.seed, "actor batches", turn)
        self._linearise()

    @torch.inference_mode(False)
    def _follow(self, policy: Policy) -> None:
        """Solve the heads again if the policy has moved."""
        target, rows = replace(self.fit.target, policy=policy), self.study.pool.rows
        if not torch.equal(actions := target.actions(rows.observations, rows.steps), self.fit.actions):
            self._fit = replace(self.fit, target=target, actions=actions)
            self._linearise()

    def _linearise(self) -> None:
        study = self.study
        self.linearisation: Linearisation = linearise(self.fit, study.kernel(self.bandwidth), beyond_pool=False)
        coefficients, value = study.workers.sum(self.linearisation.coefficients @ self.shares, self.linearisation.value)
        if not coefficients.isfinite().all():
            raise DivergenceError("The gradient estimate is not finite. Widen the bandwidth, or lower learning_rate.")
        if self.max_coefficient is not None:
            coefficients = capped(coefficients, self.bandwidth, self.max_coefficient)
        self.coefficients, self._value = coefficients, value
        self._rest = None if self.linearisation.rest is None else self.shares @ self.linearisation.rest
        self._rows = (study.pool.rows.observations, study.pool.rows.steps, self.fit.actions, coefficients)
        if self.imagined and self.networks.path is not None and self.fit.target.policy.parameters():
            self._rows = tuple(map(torch.cat, zip(self._rows, self._imagine(), strict=True)))

    def _imagine(self) -> tuple[Tensor, ...]:
        """Rows in imagined states, with coefficients on the scale of the logged rows' own."""
        target, count = self.fit.target, math.ceil(self.imagined * len(self.coefficients))
        generator = seeded(self.study.options.seed, "imagined", int(self.refits))
        observations, steps, slopes = self.networks.imagined(target, count, generator)
        slopes = capped(slopes.double(), self.bandwidth, self.max_coefficient or count)
        direct = self.study.workers.sum(self.linearisation.coefficients[..., 0])[0]
        plain, corrected, size = ((x * self.bandwidth).norm(dim=-1).mean() for x in (direct, self.coefficients, slopes))
        # The noisier the correction, the more the model counts; but it fades as the direct term does, near an optimum.
        wanted = (plain * corrected).sqrt()
        return observations, steps, target.actions(observations, steps), slopes * wanted / size.clamp(min=1e-100)

    def forward(self, policy: Any, *, penalty: Penalty | None = None) -> Tensor:
        """Minus the estimated objective, plus the mean of `penalty` over the same rows."""
        if self._fit is None:
            self.refit(policy)
        study, wrapped = self.study, Policy(policy, len(self.bandwidth))
        rows = study.pool.rows
        if self.batch_size is None:
            self._follow(wrapped)
            chosen = torch.arange(len(self._rows[0]))
        else:
            chosen = torch.randint(len(self._rows[0]), (self.batch_size,), generator=self._generator)

        columns = self._rows  # the backward pass may come after the next refit

        def part(index: Tensor) -> Tensor:
            observations, steps, before, coefficients = (take(x, index) for x in columns)
            actions = wrapped(observations, steps)
            gain = len(rows) * (coefficients * (study.support.clip(actions) - before)).sum()
            return ((0 if penalty is None else penalty(observations, actions, before).sum()) - gain) / len(chosen)

        # Recomputing each chunk in the backward pass keeps memory independent of the number of rows.
        chunks = study.workers.share(chosen).split(CHUNK)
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
        workers, replicated = self.study.workers, isinstance(policy, nn.parallel.DistributedDataParallel)
        if not (loss.requires_grad and (workers.size > 1 or replicated)):
            return loss
        gradient = derivatives.flat_gradient(wrapped, loss, torch.ones_like(loss))
        if workers.size > 1:
            gradient, loss = workers.sum(gradient, loss.detach().to(gradient))
        else:
            dist.all_reduce(gradient, group=policy.process_group)
            gradient /= dist.get_world_size(policy.process_group)
        flat = derivatives.flat_parameters(wrapped)
        return loss.detach() + gradient @ (flat - flat.detach())

    def nuisances(self, fold: int = 0, *, directions: Any = None) -> FoldNuisances:
        """One fold's q, d_q, w and d_w as functions. Derivatives are along `directions`, as in `gradient`."""
        if not 0 <= fold < self.study.options.folds:
            raise InputError(f"fold is {fold}. Give a number from 0 to {self.study.options.folds - 1}.")
        along = directions_for(self.study, self.fit.target.policy, directions)
        return FoldNuisances(self.fit, fold, self.study.kernel(self.bandwidth), along)
