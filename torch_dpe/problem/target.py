"""The policy that is being valued, as the nuisances see it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..data.transitions import Estimand, Transitions, spread_evenly
from ..formulas.kernels import Kernel
from ..networks.fitted import ALL, only
from ..policies.wrapping import Policy


@dataclass(frozen=True)
class Target:
    """The policy whose nuisances are wanted: τ, smoothed by `smoothing` times the kernel."""

    policies: Sequence[Policy]  # one for all the folds, or one for each
    kernel: Kernel
    smoothing: float
    estimand: Estimand
    given: Callable[[Tensor, Tensor, Tensor, slice], Tensor]  # what the logs might do, picked by uniform numbers
    k: int = 0  # the fold that `policy`, `actions` and `on` are for

    @property
    def policy(self) -> Policy:
        return self.policies[self.k % len(self.policies)]

    def of_fold(self, k: int) -> Target:
        return replace(self, k=k)

    def actions(self, observations: Tensor, steps: Tensor, given: Tensor | None = None) -> Tensor:
        """τ(s) within the action bounds, [N, A]. A shift changes the `given` actions, or else a draw of them."""
        return self.kernel.support.clip(self.unbounded(observations, steps, given))

    def unbounded(self, observations: Tensor, steps: Tensor, given: Tensor | None = None) -> Tensor:
        if self.policy.shifts:
            given = self._drawn(observations, steps) if given is None else given
            observations = torch.cat([observations, self.kernel.support.clip(given)], -1)
        return self.policy.act(observations, steps)

    def on(self, rows: Transitions) -> Tensor:
        """τ on logged rows."""
        if not self.policy.shifts:
            return self.actions(rows.observations, rows.steps)
        given = rows.actions.where(rows.acted[:, None], self._drawn(rows.observations, rows.steps))
        return self.actions(rows.observations, rows.steps, given)

    def _drawn(self, observations: Tensor, steps: Tensor) -> Tensor:
        uniform = spread_evenly(torch.arange(len(steps), device=steps.device))
        return self.given(observations[None], steps[None], uniform[None], only(self.k))[0]

    def each(
        self, act: Callable[[Policy, Tensor, Tensor], Tensor], states: Tensor, steps: Tensor, folds: slice
    ) -> Tensor:
        """`act` with each fold's policy in its states [K, n, S], within the bounds."""
        if len(self.policies) == 1:
            actions = act(self.policy, states.flatten(0, 1), steps.flatten()).unflatten(0, steps.shape)
        else:
            actions = torch.stack([act(*x) for x in zip(self.policies[folds], states, steps, strict=True)])
        return self.kernel.support.clip(actions)

    def sample(self, observations: Tensor, steps: Tensor, generator: torch.Generator, folds: slice = ALL) -> Tensor:
        """The smoothed policy's actions in each fold's states [K, n, S]."""
        if self.policy.shifts:
            given = self.given(
                observations, steps, torch.rand(steps.shape, generator=generator).to(observations), folds
            )
            observations = torch.cat([observations, self.kernel.support.clip(given)], -1)
        return self.kernel.sample(self.each(Policy.act, observations, steps, folds), self.smoothing, generator)

    def average(
        self,
        function: Callable[[Tensor, Tensor, Tensor], Tensor],
        observations: Tensor,
        actions: Tensor,
        steps: Tensor,
        degree: int,
    ) -> Tensor:
        """∫ function(s, a, t) K(a − τ) da for τ = `actions`, exact for polynomials up to `degree`."""
        nodes, weights = self.kernel.nodes(actions, self.smoothing, degree)
        if len(weights) == 1:
            return function(observations, nodes[0], steps)
        total = weights[0] * function(observations, nodes[0], steps)
        for node, weight in zip(nodes[1:], weights[1:], strict=True):
            total = total + weight * function(observations, node, steps)
        return total
