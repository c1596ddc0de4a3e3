"""The audit of q: what the one-step model predicts of δ, on each logged row and along the policy's own roll-outs.

Whatever can be predicted of δ is q's error, and the horizon multiplies what the weights leave of it. So the calibration
takes this prediction out of each δ, and puts back its sum along the roll-outs.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.transitions import Transitions
from ..networks.fitted import only
from ..networks.tensors import chunked
from ..problem.pool import Pool
from ..problem.target import Target
from .dynamics import Dynamics
from .outcomes import Outcomes
from .rollouts import Critic, Rollouts


@dataclass(frozen=True)
class Audit:
    model: Outcomes
    q: Critic
    target: Target
    path: Rollouts  # from the starts
    episodes: Tensor  # [K, n], the logged one from whose start each began
    sums: Tensor  # [K, n, O], of the discounted δ along each
    draws: int  # of the model, for each half of a row's expected δ

    @staticmethod
    @torch.no_grad()
    def of(model: Outcomes, q: Critic, target: Target, path: Rollouts, episodes: Tensor, draws: int) -> Audit:
        (sums, carried), pool = path.jumps(), model.pool
        low, high = (
            pool.rows.outcome_range(pool.estimand)[:, None, None] * pool.estimand.remaining(path.steps[-1])[..., None]
        )
        sums = sums[0] + carried[0, ..., None] * q(*path.at(-1)).double().clamp(low, high) - q(*path.at(0))
        return Audit(model, q, target, path, episodes, sums, draws)

    def on_starts(self, sums: Tensor, pool: Pool, starts: Tensor, mass: float) -> Tensor:
        """Each fold's mean of a number for each roll-out [K, n, D], as the scored rows' shares [N, D] of a score.

        Each roll-out's luck goes to the episode from whose start it began, so that the scores' spread takes it in.
        """
        rows, means = pool.scored, sums.mean(1)[pool.fold[pool.fold >= 0]]
        deviations = (sums - sums.mean(1, True)).flatten(0, 1) * mass / self.episodes.numel()
        size = int(max(self.episodes.max(), rows.episodes.max())) + 1
        luck = deviations.new_zeros(size, sums.shape[-1]).index_add(0, self.episodes.flatten(), deviations)
        luck = luck[rows.episodes] * rows.first[:, None]
        return luck + starts[:, None] * (means - luck.sum(0) / starts.sum())

    def backups(self, k: int, rows: Transitions, expected: Tensor) -> Tensor:
        """Fold k's r + γ v(s′), twice over from separate draws, [N, O, 2], from what its model `expected`."""
        pool, draws, folds = self.model.pool, 2 * self.draws, only(k)
        generator = pool.generator("audit", k)
        if not isinstance(model := self.model, Dynamics):
            return expected.double()[..., None].expand(-1, -1, 2)

        def backup(prediction: Tensor, steps: Tensor, uniform: Tensor) -> Tensor:
            evenly = ((uniform + torch.arange(draws).to(uniform)[:, None]) / draws).to(prediction)[:, None]
            successors, outcomes, discounts = model.draw(prediction[None], steps[None], evenly, folds)
            successors, after = successors.flatten(0, 2)[None], pool.estimand.after(steps).repeat(draws)[None]
            values = self.q(successors, self.target.sample(successors, after, generator, folds), after, folds)
            total = outcomes + discounts[..., None] * values.view(draws, 1, len(steps), -1)
            return total.unflatten(0, (-1, 2)).mean(0)[:, 0].permute(1, 2, 0)

        return chunked(backup, expected, rows.steps, rows.uniform)
