"""What fitted-Q iteration learns from: q(inputs) should be rewards + discounts · q(successors)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from ..model.rollouts import Rollouts
from ..networks.sampling import take
from ..problem.pool import Pool
from ..problem.target import Target


@dataclass(frozen=True)
class Backups:
    """Each is [K, n, ·]. The inputs are those of `Pool.inputs`, and the successors take the policy's action."""

    inputs: Tensor
    rewards: Tensor
    discounts: Tensor
    successors: Tensor
    steps: Tensor  # the successors'

    @staticmethod
    def join(parts: Sequence[Backups], chosen: Tensor) -> Backups:
        columns = (torch.cat([getattr(part, column.name) for part in parts], 1) for column in fields(Backups))
        return Backups(*(x if len(chosen) == x.shape[1] else x[:, chosen] for x in columns))


def logged(pool: Pool, target: Target, actions: Tensor, chosen: Tensor, generator: torch.Generator) -> Backups:
    """The `chosen` rows [K, n] as they happened. `actions` are the policy's, on all the pool's rows."""
    rows, after = pool.rows, (chosen + 1) % len(pool.rows)
    inputs = pool.inputs(*(take(x, chosen) for x in (rows.observations, rows.actions, rows.steps)))
    states, centers, steps = (take(x, after) for x in (rows.observations, actions, rows.steps))
    successors = pool.inputs(states, target.kernel.sample(centers, target.smoothing, generator), steps)
    return Backups(inputs, take(rows.rewards, chosen), take(rows.discounts, chosen).to(inputs), successors, steps)


def rolled(pool: Pool, path: Rollouts) -> Backups:
    """From each step in the first half of the roll-outs to their ends, so that every target looks well ahead."""
    inputs, (returns, carried) = pool.inputs(path.observations, path.actions, path.steps), path.jumps()
    half = (len(returns) + 1) // 2
    ends = (x[-1:].expand(half, *x.shape[1:]) for x in (inputs, path.steps))
    return Backups(*(x.transpose(0, 1).flatten(1, 2) for x in (inputs[:half], returns[:half], carried[:half], *ends)))


def sample(backups: Backups, generator: torch.Generator, count: int) -> Backups:
    chosen = torch.randint(backups.rewards.shape[1], (count,), generator=generator).to(backups.steps.device)
    return Backups(*(getattr(backups, column.name).index_select(1, chosen) for column in fields(Backups)))
