"""What the one-step model foresees of δ: on each logged row, and summed along the policy's own roll-outs.

A network q is a little wrong everywhere. Where the dynamics have little noise that is most of δ, and the horizon
multiplies whatever the weights leave of it. So the weights are also calibrated to give this part of δ the sum that the
roll-outs do.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..data.transitions import Transitions
from ..networks.tensors import chunked
from ..policies import derivatives
from ..problem.pool import Pool
from ..problem.target import Target
from ..settings import budgets
from .dynamics import Dynamics
from .rollouts import Critic, Rollouts, roll
from .slopes import action_slopes


@dataclass(frozen=True)
class Foresight:
    dynamics: Dynamics
    q: Critic
    target: Target
    path: Rollouts  # from the starts that each fold holds out
    sums: Tensor  # [K, n], of the discounted δ along each roll-out
    draws: int  # of the model, for each half of a row's expected δ

    @staticmethod
    def of(dynamics: Dynamics, q: Critic, pool: Pool, target: Target, steps: int) -> Foresight:
        """Roll out for about so many `steps` in each fold, or for more if that would be too few roll-outs."""
        rows, gamma, horizon = pool.rows, target.estimand.gamma, target.estimand.horizon
        faded = (
            math.ceil(math.log(budgets.ROLLED_TAIL if steps else budgets.ROUGH_TAIL, gamma)) if gamma < 1 else math.inf
        )
        length = int(min(horizon or math.inf, faded, budgets.LONGEST_ROLLOUT))
        count = min(max(budgets.FEWEST_ROLLOUTS, steps // length), budgets.MOST_ROLLOUTS)
        # Every start in turn: drawing them at random would add noise.
        held_out = [(pool.starts & (pool.fold == k)).nonzero()[:, 0] for k in range(pool.folds)]
        starts = torch.stack([x[torch.arange(count) % len(x)] for x in held_out])
        path = roll(
            dynamics.step, target, rows.observations[starts], rows.steps[starts], length, pool.generator("roll")
        )
        first, last = (q(pool.inputs(path.observations[t], path.actions[t], path.steps[t])) for t in (0, -1))
        returns, carried = path.jumps()
        sums = returns[0] + carried[0] * q.attainable(last, path.steps[-1]) - first
        return Foresight(dynamics, q, target, path, sums.double(), min(max(1, steps // len(rows)), budgets.MOST_DRAWS))

    @cached_property
    def _coefficients(self) -> Tensor:
        """The slope of each roll-out's return in each of its actions, [T, K, n, A]."""
        slopes = action_slopes(self.dynamics.step, self.dynamics.columns, self.q, self.target, self.path)
        return (self.path.visits()[..., None] * slopes).double().nan_to_num(0, 0, 0)

    @cached_property
    def gradients(self) -> Tensor:
        """The gradient [B, P] of the mean return in the policy's parameters, for each batch of the roll-outs."""
        path, target, found = self.path, self.target, []
        columns = path.observations[:-1], path.steps[:-1], self._coefficients
        for observations, steps, slopes in zip(
            *(x.tensor_split(budgets.JACKKNIFE_GROUPS, 2) for x in columns), strict=True
        ):
            rows = (x.flatten(0, 2) for x in (observations, steps, slopes[..., None] / steps[0].numel()))
            found.append(derivatives.vjp(target.policy, target.kernel.support.clip, *rows))
        return torch.cat(found)

    @property
    def batch_sums(self) -> Tensor:
        """The mean of `sums` in each batch, [B, 1]."""
        return torch.stack([x.mean() for x in self.sums.tensor_split(budgets.JACKKNIFE_GROUPS, 1)])[:, None]

    def backups(self, k: int, rows: Transitions) -> Tensor:
        """Fold k's expected r + γ v(s′), twice over from separate draws, [N, 2]."""
        pool, draws = self.dynamics.pool, 2 * self.draws

        def backup(observations: Tensor, actions: Tensor, steps: Tensor, luck: Tensor) -> Tensor:
            lucks = ((luck + torch.arange(draws).to(luck)[:, None]) / draws).to(observations)
            successors, rewards, discounts = self.dynamics.step(observations, actions, steps, lucks, k)
            successors, after = successors.flatten(0, 1), pool.estimand.after(steps).repeat(draws)
            values = self.q(pool.inputs(successors, self.target.actions(successors, after), after), k)
            return (rewards + discounts * values.view(draws, -1)).view(self.draws, 2, -1).mean(0).T

        return chunked(backup, rows.observations, rows.actions, rows.steps, rows.luck)


def monte_carlo_error(means: Tensor) -> Tensor:
    """From the batches' means [B, D], deviations whose norm is the standard error of their mean."""
    return (means - means.mean(0)) / math.sqrt(len(means) * (len(means) - 1))
