"""w and d^w, as linear heads on the ratio's features. `jvp` and `vjp` are transposes, as for d^q."""

from __future__ import annotations

import torch
from torch import Tensor

from ..data.transitions import Transitions, following
from ..workers import Workers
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
        self.features, self.partition, self.blocks, self.workers = features, partition, blocks, workers
        self.discounts = reach * rows.discounts[:, None]
        carried = ratios[:, None] * self.discounts
        # Rows that the ridge would drown are dropped, since their products would be denormal, and slow.
        carried = features * carried.where(carried > 1e-12 * carried.mean(), 0).to(features)
        logged, weighted, within, onward, initial = workers.sum(
            self._mass(rows.usable.double()),
            self._mass(ratios),
            *blocks.links(carried, features),
            blocks.project(features, starts[:, None]),
        )
        self.weighted, self.per_logged = ridged(weighted, 1e-9), torch.linalg.inv(ridged(logged, 1e-9))
        self.chain = Chain(torch.linalg.inv(self.weighted - within), onward)
        self.normalised = self.chain.forward(initial)
        self.visits = self.weighted @ self.normalised
        self.head = self.per_logged @ self.visits

    def _mass(self, weights: Tensor) -> Tensor:
        if self.partition:
            return self.blocks.project(self.features, weights[:, None])[..., 0].diag_embed()
        return self.blocks.project(self.features, self.features * weights[:, None])

    def flows(self) -> tuple[Tensor, Tensor]:
        """For a unit of a row's ρ: what leaves each feature [N, M], and what arrives at its successor [N, 1]."""
        own = self.blocks.expand(self.features, self.normalised)
        leaving = self.normalised[self.blocks.index, :, 0] if self.partition else own
        return self.features * leaving, self.discounts * own

    def jvp(self, ratios: Tensor) -> Tensor:
        """The derivative of ρ [N, P] to the d^w head [B, M, P]."""
        leaving, arriving = self.flows()
        left, arrived = self.workers.sum(
            self.blocks.project(leaving, ratios), self.blocks.project(self.features, (arriving * ratios).roll(1, 0))
        )
        return self.per_logged @ (left + self.weighted @ self.chain.forward(arrived - left))

    def vjp(self, head: Tensor) -> Tensor:
        leaving, arriving = self.flows()
        visits = self.per_logged @ self.workers.sum(head)[0]
        worth = self.chain.backward(self.weighted @ visits)
        onward = following(self.blocks.expand(self.features, worth))
        return self.blocks.expand(leaving, visits - worth) + arriving * onward
