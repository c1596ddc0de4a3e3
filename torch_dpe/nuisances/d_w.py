"""w and d^w, as linear heads on the ratio's features. `jvp` and `vjp` are transposes, as for d^q."""

from __future__ import annotations

import torch
from torch import Tensor

from ..data.transitions import Transitions, following
from ..runtime.workers import Workers
from .time_blocks import Chain, TimeBlocks, ridged


class FlowHead:
    """w, from the flow equation: the policy's visits = its starts + the visits that its own steps lead to.

    w holds the discount, so in a finite horizon it is γ^t w_t. ρ is normalised within the features' span, so no
    mass is gained or lost from step to step. If the features are a soft partition, each cell is normalised on its
    own, which also keeps w non-negative.
    """

    def __init__(
        self,
        features: Tensor,
        partition: bool,
        rows: Transitions,
        ratios: Tensor,
        starts: Tensor,
        reach: float,
        blocks: TimeBlocks,
        workers: Workers,
    ) -> None:
        """`features` [N, M] of the states; ρ [N], zero on unusable rows; each row's mass of starts [N]."""
        self.partition, self.blocks, self.workers = partition, blocks, workers
        self.discounts = reach * rows.discounts[:, None]
        carried = ratios[:, None] * self.discounts
        # Rows that the ridge would drown are dropped, since their products would be denormal, and slow.
        carried = features * carried.where(carried > 1e-12 * carried.mean(), 0).to(features)
        logged, weighted, within, onward, initial = workers.sum(
            self._mass(features, rows.usable.double()),
            self._mass(features, ratios),
            *blocks.links(carried, features),
            blocks.project(features, starts[:, None]),
        )
        self.weighted, self.per_logged = ridged(weighted, 1e-9), torch.linalg.inv(ridged(logged, 1e-9))
        self.chain = Chain(torch.linalg.inv(self.weighted - within), onward)
        self.normalised = self.chain.forward(initial)
        self.visits = self.weighted @ self.normalised
        self.head = self.per_logged @ self.visits

    def _mass(self, features: Tensor, weights: Tensor) -> Tensor:
        if self.partition:
            return self.blocks.project(features, weights[:, None])[..., 0].diag_embed()
        return self.blocks.project(features, features * weights[:, None])

    def arriving(self, features: Tensor) -> Tensor:
        """What arrives at a row's successor for a unit of its ρ, [N, 1]."""
        return self.discounts * self.blocks.expand(features, self.normalised)

    def _leaving(self, features: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """What leaves each feature for a unit of a row's ρ: the feature, times a factor by row and one by feature."""
        return (1.0, self.normalised) if self.partition else (self.blocks.expand(features, self.normalised), 1.0)

    def jvp(self, features: Tensor, ratios: Tensor) -> Tensor:
        """The derivative of ρ [N, P] to the d^w head [B, M, P]."""
        by_row, by_feature = self._leaving(features)
        left, arrived = self.workers.sum(
            by_feature * self.blocks.project(features, by_row * ratios),
            self.blocks.project(features, (self.arriving(features) * ratios).roll(1, 0)),
        )
        return self.per_logged @ (left + self.weighted @ self.chain.forward(arrived - left))

    def vjp(self, features: Tensor, head: Tensor) -> Tensor:
        by_row, by_feature = self._leaving(features)
        visits = self.per_logged @ self.workers.sum(head)[0]
        worth = self.chain.backward(self.weighted @ visits)
        onward = following(self.blocks.expand(features, worth))
        return by_row * self.blocks.expand(features, by_feature * (visits - worth)) + self.arriving(features) * onward
