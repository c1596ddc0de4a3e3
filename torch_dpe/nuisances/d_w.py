"""w and d^w, as linear heads on the ratio's features."""

from __future__ import annotations

import torch
from torch import Tensor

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
        mass: Tensor,
        ratios: Tensor,
        starts: Tensor,
        discounts: Tensor,
        blocks: TimeBlocks,
    ) -> None:
        """`features` [N, M] are of the states. Each row's `mass`, ρ, mass of starts and discount are [N]."""
        self.features, self.partition, self.blocks = features, partition, blocks
        self.ratios, self.discounts = (mass * ratios)[:, None], discounts[:, None]
        carried = self.ratios * self.discounts
        # Rows that the ridge would drown are dropped, since their products would be denormal, and slow.
        within, onward = blocks.links(
            features * carried.where(carried > 1e-12 * carried.mean(), 0).to(features), features
        )
        logged = self._gram(mass[:, None])
        if partition:  # a cell counts for one usual row at least, or a stray arrival would get a w without bound
            cells, rows = logged.diagonal(dim1=1, dim2=2), blocks.project(features, (mass > 0)[:, None]).sum(1)
            logged = cells.maximum(cells.sum(1, True) / rows.clamp(min=1)).diag_embed()
        self.weighted, self.per_logged = self._gram(self.ratios), torch.linalg.inv(logged)
        self.chain = Chain(torch.linalg.inv(self.weighted - within), onward)
        self.normalised = self.chain.forward(blocks.project(features, starts[:, None]))
        self.head = self.per_logged @ self.weighted @ self.normalised

    def _gram(self, weights: Tensor) -> Tensor:
        if self.partition:
            return ridged(self.blocks.project(self.features, weights)[..., 0].diag_embed(), 1e-9)
        return ridged(self.blocks.project(self.features, self.features * weights), 1e-9)

    def arrivals(self, ratios: Tensor) -> Tensor:
        """The visits that reach each row from the one before, for these masses times ρ, [N, D]."""
        return (self.discounts * self.blocks.expand(self.features, self.normalised) * ratios).roll(1, 0)

    def derivative(self, log_ratios: Tensor) -> Tensor:
        """From the derivative of log ρ [N, D] to the d^w head [B, M, D]."""
        ratios, features, blocks = self.ratios * log_ratios, self.features, self.blocks
        if self.partition:
            left = self.normalised * blocks.project(features, ratios)
        else:
            left = blocks.project(features, blocks.expand(features, self.normalised) * ratios)
        arrived = blocks.project(features, self.arrivals(ratios))
        return self.per_logged @ (left + self.weighted @ self.chain.forward(arrived - left))
