"""The model's own q, for the default value estimate.

The Q network only approximates the model's q, and the score would multiply that error by the horizon. So v(s₁)
comes from whole roll-outs, and q(s, a) from one model step. δ then measures the model's error and nothing else.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..problem.target import Target
from .dynamics import Dynamics
from .rollouts import Critic

_STEP_BUDGET = 100_000  # model steps for each fold
# In each step's reward, as a share of the rewards' spread under the policy. A large model's folds agree more closely.
_LEAST_ERROR = (0.02, 0.04)
_TAIL = 0.03  # the discount at which a roll-out hands over to the Q network


class Lookahead:
    def __init__(self, dynamics: Dynamics, q: Critic, target: Target) -> None:
        self.dynamics, self.q, self.target = dynamics, q, target
        pool, gamma = dynamics.pool, target.estimand.gamma
        rows, generator = pool.rows, pool.generator("lookahead")
        length = min(target.estimand.horizon or 2000, math.ceil(math.log(_TAIL, gamma)) if gamma < 1 else 2000)
        # Every start in turn: drawing them at random would add noise.
        count = min(max(128, _STEP_BUDGET // length), 4096)
        starts = torch.stack([m[torch.arange(count) % len(m)] for m in pool.members(rows.first)])
        self.path = path = dynamics.roll(target, rows.observations[starts], rows.steps[starts], length, generator)
        first, last = (q(pool.inputs(path.observations[t], path.actions[t], path.steps[t])) for t in (0, -1))
        returns, carried = path.jumps()
        gaps = (returns[0] + carried[0] * q.attainable(last, path.steps[-1]) - first).double()
        self.offsets = gaps.mean(1)  # [K], to add to the network's v(s₁)
        self.error = float((gaps.var(1).mean() / gaps.numel()).sqrt())
        # The folds' models share their kind of error, so their agreement alone would overstate the precision.
        visits, rewards = path.visits().double(), path.rewards.double()
        deviations = rewards - (visits * rewards).sum() / visits.sum()
        spread = ((visits * deviations**2).sum() / visits.sum()).sqrt()
        self.least_error = float(_LEAST_ERROR[dynamics.network.gated] * spread * visits.sum(0).mean())

    def backup(self, k: int, observations: Tensor, actions: Tensor, steps: Tensor) -> Tensor:
        """r̂ + γ v(ŝ′). The noise is one standard deviation each way, which is exact for a separable quadratic v."""
        pool, total = self.dynamics.pool, torch.zeros_like(steps, dtype=observations.dtype)
        # Signs from the row's own digits: the same whichever chunk or worker the row falls to.
        digits = torch.frexp(observations + actions.sum(-1, keepdim=True)).mantissa * 2**20
        signs = 1 - 2 * digits.floor().remainder(2)
        after = pool.estimand.after(steps)
        for noise in (signs, -signs):
            successors, rewards, discounts = self.dynamics.step(observations, actions, steps, noise, k)
            total += rewards + discounts * self.q(
                pool.inputs(successors, self.target.actions(successors, after), after), k
            )
        return total / 2
