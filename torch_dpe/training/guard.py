"""The guard against leaving the data: penalties in action space, in standard deviations of the logs' exploration."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..estimation.forces import Forces
from ..networks.fitted import of_fold
from ..networks.sampling import take
from ..networks.tensors import chunked
from ..nuisances.density import Behavior
from ..problem.warp import Warp
from ..settings import thresholds
from .imitation import Imitation


@dataclass(frozen=True)
class Fence:
    """The departures from the usual action within which nearly all the logged ones lie. They may be skewed."""

    sides: Tensor  # [2, A], how far they go below and above
    radius: Tensor

    @staticmethod
    def of(logged: Tensor) -> Fence:
        tail = (1 - thresholds.FENCED_ACTIONS) / 2
        sides = (logged.quantile(logged.new_tensor([tail, 1 - tail]), 0) * logged.new_tensor([[-1], [1]])).clamp(
            min=thresholds.NEAR
        )
        return Fence(
            sides, Fence(sides, sides.new_ones(())).extent(logged).quantile(thresholds.FENCED_ACTIONS).clamp(min=1)
        )

    def extent(self, departures: Tensor) -> Tensor:
        """1 on the fence."""
        return (departures / self.sides[0].where(departures < 0, self.sides[1])).norm(dim=-1) / self.radius

    def excess(self, departures: Tensor) -> Tensor:
        """How far beyond it they go."""
        return departures.norm(dim=-1) * (1 - 1 / self.extent(departures).clamp(min=1))


@dataclass(frozen=True)
class Guard:
    """A state with a gradient of the usual size moves by `trust` in a round, and settles 1 / `pull` from μ(s).

    It also stops at the fence, and where its gain no longer pays for the wider interval of a verdict there.
    """

    mean: Tensor  # [n, A], of the logged action in each state, on the scale of the `warp`
    deviation: Tensor  # [n, A]
    units: Tensor  # [n, A], of the trust region
    warp: Warp
    logged: Tensor  # [·, A], departures of the logs
    fence: Fence

    @staticmethod
    def of(forces: Forces, behavior: Behavior, k: int, imitation: Imitation | None) -> Guard:
        """Around the way of the `imitation` that the actor takes in each state, or with none the usual action."""
        usual, warp = behavior.usual, behavior.usual.pool.warp
        if imitation is None:
            both = of_fold(lambda *x: torch.cat(usual(*x), -1), k)
            mean, deviation = chunked(both, forces.observations, forces.steps, dtype=None).chunk(2, -1)
            logged, noise = usual.logged[k], behavior.noise
        else:
            mean, deviation = imitation(forces.observations).around(warp(forces.actions))
            logged, noise = imitation.departures.to(forces.actions), behavior.noise.minimum(deviation)
        units = (deviation / warp.log_slope(forces.actions).exp()).where(warp.bent, noise)
        return Guard(mean, deviation, units, warp, logged, Fence.of(logged))

    def departures(self, rows: Tensor, actions: Tensor) -> Tensor:
        return (self.warp(actions) - take(self.mean, rows)) / take(self.deviation, rows)

    def __call__(
        self, rows: Tensor, actions: Tensor, before: Tensor, trust: float, pull: float
    ) -> tuple[Tensor, Tensor]:
        """Each row's penalty, in units of the force; and its share of the value's variance, where the least is 1."""
        moved = ((actions - before) / take(self.units, rows)).square().sum(-1) / trust / 2
        if not pull:
            return moved, torch.zeros_like(moved)
        departures = self.departures(rows, actions)
        strayed, beyond = departures.square().sum(-1), self.fence.excess(departures)
        # Weights that balance a level, a slope and a curvature at a distance d have this mean square.
        inside = strayed.clamp(max=float(self.fence.sides.square().amax(0).sum()))
        return (
            moved + pull * strayed / 2 + thresholds.FENCE_STIFFNESS * beyond.square(),
            1 + inside + inside.square() / 2,
        )
