"""Training's roll-outs. Without them nothing trains the actor in the states that its own improvements lead to."""

from __future__ import annotations

import torch
from torch import Tensor

from ..networks.fitted import Fitted
from ..problem.target import Target
from ..settings import budgets
from .rollouts import Rollouts, Step, roll


class Imagination(Fitted):
    """Most roll-outs go on from where the last ones ended, and so reach the policy's long-run states.

    Otherwise a hopper learns to speed up a little in every short roll-out, until it leaves the logs and falls.
    """

    def roll(
        self, step: Step, target: Target, observations: Tensor, steps: Tensor, length: int, generator: torch.Generator
    ) -> Rollouts:
        """From logged states [K, n, S] at steps [K, n], or from earlier ends in their place."""
        if self.fitted:
            ends = torch.arange(steps.shape[1]) % self.steps.shape[1]
            chosen = torch.rand(steps.shape, generator=generator).to(self.alive) < budgets.GOES_ON * self.alive[:, ends]
            observations = self.observations[:, ends].where(chosen[..., None], observations)
            steps = self.steps[:, ends].where(chosen, steps)
        path = roll(step, target, observations, steps, length, generator)
        ends = path.first(budgets.FRONTIER)
        alive = (ends.discounts / max(target.estimand.gamma, 1e-30)).prod(0)
        self.keep(observations=ends.observations[-1].clone(), steps=ends.steps[-1].clone(), alive=alive)
        return path
