"""The default actor."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..loading.precision import blurred
from ..model.columns import are_levels, level_table
from ..networks.tensors import spread
from ..problem.pool import Pool


class Perceptron(nn.ModuleList):
    def __init__(self, sizes: Sequence[int]) -> None:
        with torch.random.fork_rng(devices=[]):  # the default initialisation draws from the global generator
            super().__init__(nn.Linear(wide, narrow) for wide, narrow in itertools.pairwise(sizes))

    def forward(self, x: Tensor) -> Tensor:
        for i, layer in enumerate(self):
            x = layer(x.relu() if i else x)
        return x


def initialise(module: nn.Module, generator: torch.Generator) -> None:
    for layer in (x for x in module.modules() if isinstance(x, nn.Linear)):
        for parameter in layer.parameters():
            nn.init.uniform_(parameter, -(layer.in_features**-0.5), layer.in_features**-0.5, generator=generator)


class Actor(nn.Module):
    """From raw observations to raw actions, with its scaling and bounds inside.

    Each of its `parts` is one way of acting, and it plays the likeliest. So it can jump from one way to another, and
    never passes between them. An action that was only logged at a few levels stays on them.
    """

    center: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor
    levels: Tensor | None  # [A, L], rising; a shorter list repeats its last, and an action with none has zeros

    def __init__(
        self, observation_size: int, action_size: int, hidden: Sequence[int], parts: int = 1, levels: int = 0
    ) -> None:
        super().__init__()
        self.observation_size, self.action_size, self.hidden = observation_size, action_size, tuple(hidden)
        self.parts = parts
        self.columns: list[str] | None = None  # of the table that it was trained on
        self.layers = Perceptron([observation_size, *hidden, parts * action_size])
        # It shares nothing with the parts, so that a step of theirs never changes which one plays.
        self.chooser = Perceptron([observation_size, *hidden, parts]) if parts > 1 else None
        for name, size in (("center", observation_size), ("scale", observation_size)):
            self.register_buffer(name, torch.ones(size))
        self.register_buffer("low", -torch.ones(action_size))
        self.register_buffer("high", torch.ones(action_size))
        self.register_buffer("levels", torch.zeros(action_size, levels) if levels else None)

    @staticmethod
    def of(state: Mapping[str, Tensor], columns: list[str] | None = None) -> Actor:
        """The actor whose `state_dict` this is."""
        *hidden, outputs = (len(x) for name, x in state.items() if name.startswith("layers.") and x.dim() == 1)
        actions, levels = len(state["low"]), state["levels"].shape[1] if "levels" in state else 0
        actor = Actor(len(state["center"]), actions, hidden, outputs // actions, levels)
        actor.load_state_dict({name: x.clone() for name, x in state.items()}, assign=True)
        actor.columns = columns
        return actor

    @staticmethod
    def fresh(pool: Pool, hidden: Sequence[int], columns: list[str] | None = None, parts: int = 1) -> Actor:
        """An untrained actor on the logs' scales. Where actions have no bound, it keeps to their logged range."""
        observations, actions = pool.rows.observations, pool.rows.actions
        actor = Actor(observations.shape[1], actions.shape[1], hidden, parts)
        initialise(actor, pool.generator("actor"))
        fine = any(True for _ in blurred([x.numpy(force=True) for x in (observations, actions)]))  # such as a clock
        dtype = torch.float64 if fine else torch.float32
        actor.to(observations.device, dtype)
        bounds = pool.support.bounds
        actor.low, actor.high = (
            x.to(dtype) for x in bounds.where(bounds.isfinite(), torch.stack(actions.aminmax(dim=0)))
        )
        actor.center, actor.scale = observations.mean(0).to(dtype), spread(observations).to(dtype)
        actor.columns, actor.levels = columns, logged_levels(pool.support.clip(actions[pool.rows.usable]).to(dtype))
        return actor

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "parts" not in state:  # an earlier release pickled it
            vars(self).update(vars(Actor.of(self.state_dict(), state.get("columns")).train(self.training)))

    def standard(self, observations: Tensor) -> Tensor:
        return ((observations - self.center) / self.scale).to(self.center.dtype)

    def means(self, observations: Tensor) -> Tensor:
        """Each part's action, [N, P, A]."""
        x = self.layers(self.standard(observations)).unflatten(-1, (self.parts, self.action_size))
        return torch.lerp(self.low, self.high, torch.sigmoid(2 * x))

    def log_shares(self, observations: Tensor) -> Tensor:
        """How likely each part is, [N, P]."""
        x = self.standard(observations)
        return torch.zeros_like(x[..., :1]) if self.chooser is None else self.chooser(x).log_softmax(-1)

    def unrounded(self, observations: Tensor) -> Tensor:
        means = self.means(observations)
        if self.chooser is None:
            return means[..., 0, :]
        likeliest = self.chooser(self.standard(observations)).argmax(-1)[..., None, None]
        return means.gather(-2, likeliest.expand_as(means[..., :1, :]))[..., 0, :]

    def forward(self, observations: Tensor) -> Tensor:
        actions = self.unrounded(observations)
        if (levels := self.levels) is None:
            return actions
        nearest = (actions[..., None] - levels).abs().argmin(-1, keepdim=True)
        rounded = levels.expand(*actions.shape, -1).gather(-1, nearest)[..., 0]
        rounded = torch.where(levels[:, 0] < levels[:, -1], rounded, actions)
        return rounded.detach() + (actions - actions.detach()) if actions.requires_grad else rounded


def logged_levels(actions: Tensor) -> Tensor | None:
    """`Actor.levels`, or None if no action was held to a few."""
    found = [column.unique() for column in actions.T]
    found = [x if are_levels(x, len(actions)) else x.new_zeros(1) for x in found]
    return level_table(found) if max(map(len, found)) > 1 else None
