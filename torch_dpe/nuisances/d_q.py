"""d^q, as a linear head on q's features.

The head is a linear map. `jvp` writes it out along chosen directions of θ. `vjp` is its transpose, which carries a
gradient back to the training rows at a cost that does not depend on the actor's size. Both take the features again,
which are too large to keep.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..runtime.workers import Workers
from .time_blocks import Chain, TimeBlocks, ridged


class BellmanHead:
    """The limit of the fitted iteration f(s, a) ← y + γ f(s′, τ(s′)) in the span of `features` (appendix B).

    With y = r it gives the sieve's q. With y = γ ∂v(s′)/∂θ it gives d^q. The ridge grows until the iteration
    contracts, since off the data its limit may not exist.
    """

    def __init__(
        self, features: Tensor, at_policy: Tensor, discounts: Tensor, blocks: TimeBlocks, ridge: float, workers: Workers
    ) -> None:
        """`features` [N, M] are at the logged actions, zero on unusable rows; `at_policy` are under the policy."""
        self.blocks, self.workers = blocks, workers
        links = blocks.links(features * discounts[:, None].to(features), at_policy)
        gram, within, onward = workers.sum(blocks.project(features, features), *links)
        while within.any() and torch.linalg.eigvals(torch.linalg.solve(ridged(gram, ridge), within)).real.max() >= 1:
            ridge *= 4
        self.ridge = ridge
        self.chain = Chain(torch.linalg.inv(ridged(gram, ridge) - within), onward)

    def jvp(self, features: Tensor, targets: Tensor) -> Tensor:
        """Targets y [N, P] to the head [B, M, P]."""
        return self.chain.backward(*self.workers.sum(self.blocks.project(features, targets)))

    def vjp(self, features: Tensor, head: Tensor) -> Tensor:
        return self.blocks.expand(features, self.chain.forward(*self.workers.sum(head)))
