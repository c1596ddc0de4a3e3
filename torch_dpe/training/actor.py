"""The default actor, and its start from behaviour cloning."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..networks.supervised import schedule
from ..networks.tensors import spread
from ..problem.pool import Pool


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
    def fresh(pool: Pool, hidden: Sequence[int]) -> Actor:
        """An untrained actor on the logs' scales. Where actions have no bound, it keeps to their logged range."""
        observations, actions = pool.rows.observations, pool.rows.actions
        actor, generator = Actor(observations.shape[1], actions.shape[1], hidden), pool.generator("actor")
        for layer, inputs in zip(actor.layers, [actor.observation_size, *hidden], strict=True):
            limit = inputs**-0.5
            for parameter in layer.parameters():
                nn.init.uniform_(parameter, -limit, limit, generator=generator)
        actor.to(observations.device)
        bounds = pool.support.bounds
        actor.low, actor.high = (
            x.float() for x in bounds.where(bounds.isfinite(), torch.stack(actions.aminmax(dim=0)))
        )
        actor.center, actor.scale = observations.mean(0).float(), spread(observations).float()
        return actor

    def forward(self, observations: Tensor) -> Tensor:
        x = ((observations - self.center) / self.scale).to(self.center.dtype)
        for i, layer in enumerate(self.layers):
            x = layer(x.relu() if i else x)
        return torch.lerp(self.low, self.high, torch.sigmoid(2 * x))


@torch.enable_grad()
def clone(actor: Actor, pool: Pool, steps: int, batch_size: int = 512, rate: float = 3e-3) -> None:
    """Regress the logged actions on the observations."""
    rows, generator = pool.rows[pool.rows.usable], pool.generator("cloning")
    observations, actions = rows.observations.float(), pool.support.clip(rows.actions).float()
    optimizer, scale = torch.optim.Adam(actor.parameters(), fused=True), spread(actions)
    for step in range(steps):
        batch = torch.randint(len(rows), (batch_size,), generator=generator)
        optimizer.param_groups[0]["lr"] = rate * schedule(step, steps)
        optimizer.zero_grad()
        ((actor(observations[batch]) - actions[batch]) / scale).square().mean().backward()
        optimizer.step()
    optimizer.zero_grad()
