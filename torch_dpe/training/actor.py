"""The default actor, and its start from behaviour cloning."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..loading.precision import blurred
from ..networks.descent import schedule
from ..networks.sampling import take
from ..networks.tensors import spread
from ..nuisances.neural import Networks
from ..problem.pool import Pool
from ..settings import budgets


class Actor(nn.Module):
    """A multilayer perceptron from raw observations to raw actions, with its scaling and bounds inside."""

    center: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor

    def __init__(self, observation_size: int, action_size: int, hidden: Sequence[int]) -> None:
        super().__init__()
        self.observation_size, self.action_size, self.hidden = observation_size, action_size, tuple(hidden)
        self.columns: list[str] | None = None  # of the table that it was trained on
        sizes = itertools.pairwise([observation_size, *hidden, action_size])
        with torch.random.fork_rng(devices=[]):  # the default initialisation draws from the global generator
            self.layers = nn.ModuleList(nn.Linear(wide, narrow) for wide, narrow in sizes)
        for name, size in (("center", observation_size), ("scale", observation_size)):
            self.register_buffer(name, torch.ones(size))
        self.register_buffer("low", -torch.ones(action_size))
        self.register_buffer("high", torch.ones(action_size))

    @staticmethod
    def fresh(pool: Pool, hidden: Sequence[int], columns: list[str] | None = None) -> Actor:
        """An untrained actor on the logs' scales. Where actions have no bound, it keeps to their logged range."""
        observations, actions = pool.rows.observations, pool.rows.actions
        actor, generator = Actor(observations.shape[1], actions.shape[1], hidden), pool.generator("actor")
        for layer, inputs in zip(actor.layers, [actor.observation_size, *hidden], strict=True):
            limit = inputs**-0.5
            for parameter in layer.parameters():
                nn.init.uniform_(parameter, -limit, limit, generator=generator)
        fine = any(True for _ in blurred([x.numpy(force=True) for x in (observations, actions)]))  # such as a clock
        dtype = torch.float64 if fine else torch.float32
        actor.to(observations.device, dtype)
        bounds = pool.support.bounds
        actor.low, actor.high = (
            x.to(dtype) for x in bounds.where(bounds.isfinite(), torch.stack(actions.aminmax(dim=0)))
        )
        actor.center, actor.scale = observations.mean(0).to(dtype), spread(observations).to(dtype)
        actor.columns = columns
        return actor

    def forward(self, observations: Tensor) -> Tensor:
        x = ((observations - self.center) / self.scale).to(self.center.dtype)
        for i, layer in enumerate(self.layers):
            x = layer(x.relu() if i else x)
        return torch.lerp(self.low, self.high, torch.sigmoid(2 * x))


@torch.enable_grad()
def clone(actor: Actor, networks: Networks, steps: int, rate: float = 5e-3) -> None:
    """Teach the actor the usual action, which has none of the logs' noise in it.

    Observations that bear on neither that nor the value are scaled down, so the actor is slow to learn noise there.
    """
    pool, usual = networks.pool, networks.usual
    rows, generator = pool.rows[pool.rows.usable], pool.generator("cloning")
    if networks.model is not None:
        matters = (
            networks.model.matters().any(0) | usual.regression.relevant.flatten(0, 1).any(0)[: actor.observation_size]
        )
        actor.scale = actor.scale / torch.where(matters, 1.0, budgets.IDLE_GATE)
    means = torch.stack([usual.mean(k, rows.observations, rows.steps) for k in range(pool.folds)]).mean(0)
    wanted, observations = pool.warp(pool.support.clip(pool.warp.inverse(means))), rows.observations.to(actor.center)
    optimizer, scale = torch.optim.Adam(actor.parameters(), fused=True), usual.spread[0]
    for step in range(steps):
        batch = torch.randint(len(rows), (budgets.ACTOR_BATCH,), generator=generator)
        optimizer.param_groups[0]["lr"] = rate * schedule(step, steps)
        optimizer.zero_grad()
        ((pool.warp(actor(take(observations, batch))) - take(wanted, batch)) / scale).square().mean().backward()
        optimizer.step()
    optimizer.zero_grad()
