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

from .. import budgets
from ..data.transitions import Transitions
from ..errors import InputError
from ..kernels import SHAPES, Support
from ..networks.ensemble import ALL, EnsembleMLP
from ..networks.supervised import supervise
from ..networks.tensors import chunked, spread
from ..policies.wrapping import takes_time
from ..problem.pool import Pool
from ..problem.support import resolution

Density = Callable[[Tensor, Tensor, Tensor], Tensor]  # (observations, actions, steps) to log π_b(a|s), [N]

_BROAD_SHARE = 0.005  # of a Gaussian over all the logged actions, so that a thin fitted tail cannot blow up a weight


@dataclass(frozen=True)
class Behavior:
    """What is known of the logging policy."""

    densities: Sequence[Density]  # one for each fold; none if the logged propensities are all that is needed
    logged: bool  # whether the logged propensities give π_b at the logged actions
    noise: Tensor  # [A], its standard deviation around each state
    on_pool: Tensor  # [K, N], each fold's log π_b(a|s) on the pool's rows

    def log_density(self, k: int, rows: Transitions) -> Tensor:
        return log_density(None if self.logged else self.densities[k], rows)


def log_density(density: Density | None, rows: Transitions) -> Tensor:
    """log π_b(a|s) at the logged actions; with no `density`, as it was logged."""
    if density is None:
        return rows.log_probs.double()
    return chunked(density, rows.observations, rows.actions, rows.steps).clamp(min=-1e4)


class BehaviorModel(nn.Module):
    """For each fold, a mixture of Gaussians over actions, censored or mirrored at the bounds like the kernel."""

    center: Tensor
    scale: Tensor
    floor: Tensor

    def __init__(self, pool: Pool, width: int) -> None:
        super().__init__()
        self.pool, rows, members = pool, pool.rows, pool.members()
        inputs, size = pool.inputs(rows.observations, None, rows.steps), rows.actions.shape[1]
        sizes = [width, width, budgets.MIXTURE_COMPONENTS * (1 + 2 * size)]
        self.network = EnsembleMLP([inputs[m] for m in members], sizes, pool.generator("behavior"), nn.functional.silu)
        self.register_buffer("center", torch.stack([rows.actions[m].mean(0) for m in members])[:, None, None])
        self.register_buffer("scale", torch.stack([spread(rows.actions[m]) for m in members])[:, None, None])
        gaps = torch.stack([resolution(rows.actions[m]) for m in members])[:, None, None]
        self.register_buffer("floor", torch.maximum(0.7 * gaps, 0.005 * self.scale))

    def forward(self, observations: Tensor, actions: Tensor, steps: Tensor, members: Any = ALL) -> Tensor:
        outputs = self.network(self.pool.inputs(observations, None, steps), members).unflatten(
            -1, (budgets.MIXTURE_COMPONENTS, -1)
        )
        mean, log_scale = outputs[..., 1:].chunk(2, -1)
        apart = torch.linspace(-0.75, 0.75, budgets.MIXTURE_COMPONENTS).to(mean)[
            :, None
        ]  # equal components would stay equal
        mean = self.center[members] + self.scale[members] * (mean + apart)
        scale = self.floor[members] + 0.75 * self.scale[members] * log_scale.clamp(max=2).exp()
        log_prob = partial(self.pool.support.log_prob, SHAPES["gaussian"], actions.unsqueeze(-2))
        fitted = (log_prob(mean, scale) + outputs[..., 0].log_softmax(-1)).logsumexp(-1)
        broad = log_prob(self.center[members], self.scale[members])[..., 0]
        return torch.logaddexp(fitted + math.log(1 - _BROAD_SHARE), broad + math.log(_BROAD_SHARE))

    def fit(self, steps: int, batch_size: int, rate: float) -> None:
        pool, rows = self.pool, self.pool.rows
        supervise(
            self.network,
            lambda batch: -self(rows.observations[batch], rows.actions[batch], rows.steps[batch]).mean(1),
            pool.members(),
            steps=steps,
            batch_size=batch_size,
            rate=rate,
            generator=pool.generator("behavior fit"),
            workers=pool.workers,
        )
        self.network.check("behaviour")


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
