"""d^q, as a linear head on q's features."""

from __future__ import annotations

import torch
from torch import Tensor

from .time_blocks import Chain, TimeBlocks, ridged


class BellmanHead:
    """The limit of the fitted iteration f(s, a) ← y + γ f(s′, τ(s′)) in the span of `features` (appendix B).

    With y = r it gives the sieve's q. With y = γ ∂v(s′)/∂θ it gives d^q. The ridge grows until the iteration
    contracts, since off the data its limit may not exist.
    """

    def __init__(
        self, features: Tensor, at_policy: Tensor, discounts: Tensor, blocks: TimeBlocks, ridge: float
    ) -> None:
        """`features` [N, M] are at the logged actions, zero on unusable rows; `at_policy` are under the policy."""
        self.features, self.blocks = features, blocks
        gram = blocks.project(features, features)
        within, onward = blocks.links(features * discounts[:, None].to(features), at_policy)
        while within.any() and torch.linalg.eigvals(torch.linalg.solve(ridged(gram, ridge), within)).real.max() >= 1:
            ridge *= 4
        self.chain = Chain(torch.linalg.inv(ridged(gram, ridge) - within), onward)

    def __call__(self, targets: Tensor) -> Tensor:
        """Targets y [N, D] to the head [B, M, D]."""
        return self.chain.backward(self.blocks.project(self.features, targets))
