"""π_b: logged propensities, a known policy, or a fitted mixture density."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent

from ..data.transitions import Transitions
from ..errors import InputError
from ..formulas.kernels import SHAPES, Support
from ..model.usual import Usual
from ..networks.descent import Plan, descend
from ..networks.fitted import ALL, Fitted
from ..networks.mlp import MLPs
from ..networks.sampling import draw, set_aside, take
from ..networks.tensors import chunked, spread
from ..policies.wrapping import takes_time
from ..problem.support import resolution
from ..settings import budgets

Density = Callable[[Tensor, Tensor, Tensor], Tensor]  # (observations, actions, steps) to log π_b(a|s), [N]


@dataclass(frozen=True, eq=False)
class Behavior:
    """What is known of the logging policy."""

    usual: Usual
    densities: Sequence[Density]  # one for each fold
    logged: bool  # whether the logged propensities give π_b at the logged actions
    noise: Tensor  # [A], its standard deviation around each state
    remarks: Sequence[str]  # why logged propensities were not used

    def log_density(self, k: int, rows: Transitions) -> Tensor:
        density = self.densities[k]
        return with_logged(density, rows, self.usual.pool.support) if self.logged else log_density(density, rows)


def with_logged(density: Density, rows: Transitions, support: Support) -> Tensor:
    """log π_b(a|s) as it was logged. It cannot give the chance of being clipped onto a bound, so `density` does."""
    found, clipped = rows.log_probs.double(), torch.logical_or(*support.on_atom(rows.actions)).any(-1)
    return found.masked_scatter(clipped, log_density(density, rows[clipped])) if clipped.any() else found


def log_density(density: Density, rows: Transitions) -> Tensor:
    """log π_b(a|s) at the logged actions."""
    return chunked(density, rows.observations, rows.actions, rows.steps).clamp(min=-1e4)


class MixtureDensity(Fitted):
    """For each fold, a mixture of Gaussians around the usual action, censored or mirrored like the kernel.

    A small share goes to one broad Gaussian, so that a thin fitted tail cannot blow up a weight.
    """

    def __init__(self, usual: Usual) -> None:
        super().__init__()
        self.network, support = MLPs(), usual.pool.support
        self.support = Support(usual.pool.warp(support.bounds), support.atoms, support.walls)
        vars(self)["usual"] = usual  # it is saved by its own owner

    def forward(self, observations: Tensor, actions: Tensor, steps: Tensor, folds: slice = ALL) -> Tensor:
        warp = self.usual.pool.warp
        warped = self._log_density([*self._given(observations, steps, folds), warp(actions)], folds)
        return warped + warp.log_slope(actions).sum(-1)

    def _given(self, observations: Tensor, steps: Tensor, folds: slice) -> tuple[Tensor, Tensor, Tensor]:
        regression = self.usual.regression
        standard = regression.scaler(self.usual.pool.inputs(observations, None, steps), folds)
        return regression.sparse.within(standard, folds), *self.usual(observations, steps, folds)

    def _log_density(self, example: list[Tensor], folds: slice = ALL) -> Tensor:
        inputs, mean, deviation, actions = example
        shape = self.network(inputs, folds)[:, 0].unflatten(-1, (budgets.MIXTURE_COMPONENTS, -1))
        (shift, log_scale), unit = shape[..., 1:].chunk(2, -1), deviation[..., None, :]
        apart = torch.linspace(-0.75, 0.75, shape.shape[-2]).to(mean)[:, None]  # equal components would stay equal
        apart = apart / mean.shape[-1] ** 0.5
        scales = unit * (1 - apart.square().mean()).sqrt() * log_scale.clamp(max=2).exp()
        log_prob = partial(self.support.log_prob, SHAPES["gaussian"])
        each = log_prob(
            actions[..., None, :], mean[..., None, :] + unit * (shift + apart), scales.hypot(self.floor[folds])
        )
        fitted = (each + shape[..., 0].log_softmax(-1)).logsumexp(-1) + math.log(1 - budgets.BROAD_SHARE)
        broad = log_prob(actions, self.usual.regression.center[folds], self.usual.spread[folds])
        return fitted.logaddexp(broad + math.log(budgets.BROAD_SHARE))

    def fit(self, width: int, plan: Plan) -> None:
        pool, generator = self.usual.pool, self.usual.pool.generator("density")
        rows, members, actions = pool.rows, pool.members(), pool.warp(pool.rows.actions)
        gaps = torch.stack([resolution(actions[x]) for x in members])[:, None]
        self.keep(floor=torch.maximum(0.7 * gaps, 0.005 * self.usual.spread)[:, None])
        gates = torch.where(self.usual.regression.relevant.any(1, True), 1.0, budgets.IDLE_GATE).to(actions)
        self.network.start(
            gates, [width, budgets.MIXTURE_COMPONENTS * (1 + 2 * actions.shape[1])], [(pool.seed, "density")]
        )

        def examples(chosen: Tensor) -> list[Tensor]:
            return [*self._given(take(rows.observations, chosen), take(rows.steps, chosen), ALL), take(actions, chosen)]

        aside, owners = set_aside(members, len(rows), 1, generator)
        training = [x[owners[k, x] < 0] for k, x in enumerate(members)]
        held, used = examples(aside), examples(draw(training, min(2 * len(rows), budgets.SPARSE_ROWS), generator))

        def loss(step: int) -> Tensor:
            chosen = pool.workers.share(torch.randint(used[0].shape[1], (plan.batch_size,), generator=generator))
            return -self._log_density([x[:, chosen] for x in used]).sum() / plan.batch_size

        descend(self.network, loss, plan, pool.workers, lambda: -self._log_density(held).sum(1, True))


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
