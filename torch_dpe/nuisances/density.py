"""π_b: logged propensities, a known policy, or a fitted mixture density."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent

from ..data.transitions import Transitions
from ..errors import InputError
from ..formulas.kernels import SHAPES, Support
from ..networks.ensemble import ALL
from ..networks.regression import Regression
from ..networks.sampling import take
from ..networks.supervised import Plan
from ..networks.tensors import chunked, spread
from ..policies.wrapping import takes_time
from ..problem.pool import Pool
from ..problem.support import resolution
from ..settings import budgets

Density = Callable[[Tensor, Tensor, Tensor], Tensor]  # (observations, actions, steps) to log π_b(a|s), [N]


@dataclass(frozen=True)
class Behavior:
    """What is known of the logging policy."""

    densities: Sequence[Density]  # one for each fold
    logged: bool  # whether the logged propensities give π_b at the logged actions
    noise: Tensor  # [A], its standard deviation around each state
    on_pool: Tensor  # [K, N], each fold's log π_b(a|s) on the pool's rows
    moments: Callable[[Tensor, Tensor], Tensor]  # (observations, steps) to the action's mean and deviation, [N, 2, A]
    remarks: Sequence[str]  # why logged propensities were not used

    def log_density(self, k: int, rows: Transitions) -> Tensor:
        return log_density(None if self.logged else self.densities[k], rows)


def log_density(density: Density | None, rows: Transitions) -> Tensor:
    """log π_b(a|s) at the logged actions; with no `density`, as it was logged."""
    if density is None:
        return rows.log_probs.double()
    return chunked(density, rows.observations, rows.actions, rows.steps).clamp(min=-1e4)


class BehaviorModel(nn.Module):
    """For each fold, a mixture of Gaussians around a regression of the action, censored or mirrored like the kernel.

    A small share goes to one broad Gaussian, so that a thin fitted tail cannot blow up a weight.
    """

    spread: Tensor
    floor: Tensor
    broad: Tensor

    def __init__(self, pool: Pool, width: int) -> None:
        super().__init__()
        self.pool, rows, members = pool, pool.rows, pool.members()
        inputs, known = pool.inputs(rows.observations, None, rows.steps), torch.ones_like(rows.actions).bool()
        extra = budgets.MIXTURE_COMPONENTS * (1 + 2 * rows.actions.shape[1])
        self.regression = Regression(inputs, rows.actions, known, pool.split("behavior"), [width, width], extra)
        gaps = torch.stack([resolution(rows.actions[m]) for m in members])[:, None]
        self.register_buffer("spread", torch.stack([spread(rows.actions[m]) for m in members])[:, None])
        self.register_buffer("floor", torch.maximum(0.7 * gaps, 0.005 * self.spread))
        self.register_buffer("broad", self.floor.new_full((pool.folds, 1), budgets.BROAD_SHARES[0]))

    def _mixture(self, mean: Tensor, extra: Tensor, members: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The components' log shares [..., C], and their means and standard deviations [..., C, A]."""
        extra, unit = extra.unflatten(-1, (budgets.MIXTURE_COMPONENTS, -1)), self.regression.unit[members].unsqueeze(-2)
        shift, log_scale = extra[..., 1:].chunk(2, -1)
        apart = torch.linspace(-0.75, 0.75, extra.shape[-2]).to(mean)[:, None]  # equal components would stay equal
        apart = apart / mean.shape[-1] ** 0.5
        scale = unit * (1 - apart.square().mean()).sqrt() * log_scale.clamp(max=2).exp()
        scale = torch.hypot(scale, self.floor[members].unsqueeze(-2))
        return extra[..., 0].log_softmax(-1), mean.unsqueeze(-2) + unit * (shift + apart), scale

    def _log_density(self, actions: Tensor, mean: Tensor, extra: Tensor, members: Any) -> Tensor:
        log_shares, means, scales = self._mixture(mean, extra, members)
        log_prob = partial(self.pool.support.log_prob, SHAPES["gaussian"])
        fitted = (log_prob(actions.unsqueeze(-2), means, scales) + log_shares).logsumexp(-1)
        broad, share = log_prob(actions, self.regression.center[members], self.spread[members]), self.broad[members]
        return torch.logaddexp(fitted + (1 - share).log(), broad + share.log())

    def forward(self, observations: Tensor, actions: Tensor, steps: Tensor, members: Any = ALL) -> Tensor:
        trend, addition, extra = self.regression.parts(self.pool.inputs(observations, None, steps), members)
        return self._log_density(actions, trend + self.regression.unit[members] * addition, extra, members)

    def moments(self, observations: Tensor, steps: Tensor, k: int) -> Tensor:
        """Fold k's mean and standard deviation of the action, [N, 2, A]."""
        center, extra = self.regression(self.pool.inputs(observations, None, steps), k)
        log_shares, means, scales = self._mixture(center, extra, k)
        shares = log_shares.exp()[..., None]
        mean = (shares * means).sum(-2, keepdim=True)
        variance = (shares * ((means - mean) ** 2 + scales**2)).sum(-2, keepdim=True) - self.floor[k] ** 2
        return torch.cat([mean, variance.maximum((0.005 * self.spread[k]) ** 2).sqrt()], -2)

    def fit(self, plan: Plan) -> None:
        regression, rows = self.regression, self.pool.rows

        def loss(batch: Tensor, errors: Tensor, extra: Tensor, members: slice) -> Tensor:
            actions = take(rows.actions, batch)
            return -self._log_density(actions, actions - regression.unit[members] * errors, extra, members).mean(1)

        regression.fit(loss, plan, self.pool.workers, shrink=False)  # the components lean on the whole mean
        aside, likelihoods = (
            [take(x, regression.split.aside) for x in (rows.observations, rows.actions, rows.steps)],
            [],
        )
        for share in budgets.BROAD_SHARES:
            self.broad.fill_(share)
            likelihoods.append(self(*aside).mean(1, keepdim=True))
        self.broad.copy_(self.broad.new_tensor(budgets.BROAD_SHARES)[torch.stack(likelihoods).argmax(0)])


def known_density(behavior: Callable[..., Distribution], support: Support) -> Density:
    """The density of a user's behaviour policy, whose draws were clipped wherever the logs have an atom."""

    def density(observations: Tensor, actions: Tensor, steps: Tensor) -> Tensor:
        law = behavior(observations, steps) if takes_time(behavior) else behavior(observations)
        if not isinstance(law, Distribution):
            raise InputError(
                f"behavior returned a {type(law).__name__}. Make it return a torch.distributions.Distribution."
            )
        if (shape := law.batch_shape + law.event_shape) == actions.shape[:1] and actions.shape[1] == 1:
            actions = actions[:, 0]
        elif shape != actions.shape and shape != actions.shape[1:] and shape != ():
            raise InputError(
                f"behavior returned a distribution over shape {list(shape)}. "
                f"Make it one over the actions, {list(actions.shape)}."
            )
        law = law.base_dist if isinstance(law, Independent) else law
        try:
            log_prob = law.log_prob(actions)
            if support.atoms.any():
                low, high = (x.view_as(actions) for x in support.on_atom(actions.view(len(actions), -1)))
                below = law.cdf(actions)
                log_prob = torch.where(low | high, below.where(low, 1 - below).clamp(min=1e-12).log(), log_prob)
        except NotImplementedError as error:
            raise InputError(
                "Some logged actions were clipped onto a bound, and behavior's distribution has no cdf to give "
                "their probability. Use one that has, such as Normal, or leave behavior out to have it fitted."
            ) from error
        except ValueError as error:
            raise InputError(
                f"An action lies outside the support of behavior's distribution, {law.support}. Check that it is "
                "the policy that made the logs, and that action_bounds keep the policy within its range."
            ) from error
        return log_prob.reshape(len(actions), -1).sum(-1)

    return density


def noise_scale(observations: Tensor, actions: Tensor, log_probs: Tensor, support: Support) -> Tensor:
    """How widely the logs explore around each state, [A], in action units.

    A linear fit gives the proportions between dimensions. The logs' entropy gives the level, since what a
    linear fit leaves over may be structure and not noise.
    """
    design = nn.functional.pad(((observations - observations.mean(0)) / spread(observations)).double(), (0, 1), value=1)
    gram = design.T @ design + 1e-6 * len(design) * torch.eye(design.shape[1]).to(design)
    left = actions - design @ torch.linalg.solve(gram, design.T @ actions.double())
    scale = torch.maximum(left.std(0, correction=0), 1e-3 * spread(actions))
    inside = ~torch.logical_or(*support.on_atom(actions)).any(-1)
    if inside.any():
        entropy = -log_probs[inside].clamp(min=log_probs[inside].median() - 50).mean() / len(scale)
        scale = scale * (entropy - scale.log().mean() - math.log(2 * math.pi * math.e) / 2).exp().clamp(max=1)
    return scale.to(actions)
