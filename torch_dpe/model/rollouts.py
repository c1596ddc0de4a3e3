"""Roll-outs of a policy in the one-step model, and what they need of q."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Protocol

import torch
from torch import Tensor

from ..networks.ensemble import EnsembleMLP
from ..problem.pool import Pool
from ..problem.target import Target
from ..runtime.cores import heed

Move = tuple[Tensor, Tensor, Tensor]  # successors, rewards and discounts
Step = Callable[[Tensor, Tensor, Tensor, Tensor], Move]  # as `Dynamics.step`


class Critic(Protocol):
    """Every fold's q, on `Pool.inputs`."""

    pool: Pool
    network: EnsembleMLP

    def __call__(self, inputs: Tensor, members: Any = ..., dtype: torch.dtype | None = None) -> Tensor: ...

    def attainable(self, values: Tensor, steps: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Rollouts:
    """Roll-outs of T steps from n states, for each of K folds."""

    observations: Tensor  # [T + 1, K, n, S]
    actions: Tensor  # [T + 1, K, n, A]
    steps: Tensor  # [T + 1, K, n]
    luck: Tensor  # [T, K, n], which picked each step's noise
    rewards: Tensor  # [T, K, n]
    discounts: Tensor  # [T, K, n]: γ times the chance that the episode goes on

    def jumps(self) -> tuple[Tensor, Tensor]:
        """From each step to the path's end: the discounted rewards, and the discount on what follows. [T, K, n]."""
        returns, discounts = self.rewards.clone(), self.discounts.clone()
        for t in reversed(range(len(returns) - 1)):
            returns[t] += discounts[t] * returns[t + 1]
            discounts[t] *= discounts[t + 1]
        return returns, discounts

    def first(self, count: int) -> Rollouts:
        """That many of each fold's roll-outs."""
        return Rollouts(*(getattr(self, column.name)[:, :, :count] for column in fields(self)))

    def visits(self) -> Tensor:
        """The discounted chance of reaching each step, [T, K, n]."""
        return torch.cat([torch.ones_like(self.discounts[:1]), self.discounts[:-1]]).cumprod(0)


def roll(
    step: Step, target: Target, observations: Tensor, steps: Tensor, length: int, generator: torch.Generator
) -> Rollouts:
    """Follow the target from observations [K, n, S] at steps [K, n]."""
    visited, outcomes = [(observations, target.sample(observations, steps, generator), steps)], []
    for _ in range(length):
        heed()
        luck = torch.rand(steps.shape, generator=generator).to(observations)
        observations, reward, discount = step(*visited[-1], luck)
        steps = target.estimand.after(steps)
        visited.append((observations, target.sample(observations, steps, generator), steps))
        outcomes.append((luck, reward, discount))
    return Rollouts(*map(torch.stack, zip(*visited, strict=True)), *map(torch.stack, zip(*outcomes, strict=True)))


def differentiable_actions(target: Target, states: Tensor, steps: Tensor) -> Tensor:
    """The policy's actions in states [K, n, S]. Where it has no slope in the state, that slope counts as zero."""
    seen = states.flatten(0, 1).clone()
    seen.register_hook(lambda slope: None if slope is None else slope.nan_to_num(0, 0, 0))
    try:
        actions = target.policy(seen, steps.flatten())
    except RuntimeError:  # it passes the state through NumPy
        actions = target.policy(seen.detach(), steps.flatten())
    return target.kernel.support.clip(actions.unflatten(0, steps.shape))
