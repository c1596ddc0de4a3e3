"""The linear heads: d^q on q's features, and w and d^w on the ratio's.

Both derivative heads are linear maps. `push` writes one out along chosen directions of θ, and `pull` is its
transpose, which carries a gradient back to the training rows at a cost that does not depend on the actor's size.
Heads are [B, M, P]: time blocks, features, columns. They need only sums over rows, so workers can share them.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.transitions import Transitions, following
from ..workers import Workers

_ROWS_PER_FEATURE = 3  # the least that a time block should have, on average
_MAX_BLOCKS = 256


def count_blocks(horizon: int | None, rows: int, features: int) -> int:
    """One block for each step if the data allow; otherwise neighbouring steps share a head."""
    return max(1, min(horizon or 1, rows // (_ROWS_PER_FEATURE * features), _MAX_BLOCKS))


def block_of(steps: Tensor, horizon: int | None, count: int) -> Tensor:
    return (steps * count // (horizon or 1)).clamp(max=count - 1)


class Blocks:
    """The rows of each time block, and products that keep the blocks apart."""

    def __init__(self, steps: Tensor, horizon: int | None, count: int) -> None:
        self.count = count
        self.index = block_of(steps, horizon, count)
        self.order = self.index.argsort(stable=True) if count > 1 else None
        self.sizes = self.index.bincount(minlength=count).tolist()

    def _split(self, x: Tensor) -> tuple[Tensor, ...]:
        return (x,) if self.order is None else x.index_select(0, self.order).split(self.sizes)

    def project(self, features: Tensor, targets: Tensor) -> Tensor:
        """Σ features ⊗ targets in each block: [N, M] and [N, P] to [B, M, P]."""
        return torch.stack(
            [x.T @ y for x, y in zip(self._split(features), self._split(targets.to(features)), strict=True)]
        ).double()

    def expand(self, features: Tensor, head: Tensor) -> Tensor:
        """Each row's features times its block's head: [N, M] and [B, M, P] to [N, P]."""
        head = head.to(features)
        if self.order is None:
            return (features @ head[0]).double()
        ordered = torch.cat([x @ block for x, block in zip(self._split(features), head.unbind(), strict=True)])
        return torch.empty_like(ordered).index_copy_(0, self.order, ordered).double()

    def links(self, weighted: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        """Σ weighted ⊗ the successor's features, for successors in the same block and for those in the next."""
        if self.order is None:
            within = (weighted[:-1].T @ features[1:].to(weighted))[None].double()
            return within, torch.zeros_like(within)
        successors, leaves = following(features), (following(self.index) != self.index)[:, None]
        both = self.project(weighted, torch.cat([successors * ~leaves, successors * leaves], -1))
        within, onward = both.chunk(2, -1)
        return within, onward


@dataclass(frozen=True)
class Chain:
    """The block-bidiagonal system (mass − within)_b x_b − onward_b x_{b+1} = y_b."""

    inverse: Tensor  # [B, M, M], of mass − within
    onward: Tensor  # [B, M, M]

    def backward(self, y: Tensor) -> Tensor:
        """Solve from the last block to the first, as values flow."""
        x = [torch.zeros_like(y[0])]
        for b in reversed(range(len(y))):
            x.append(self.inverse[b] @ y[b].addmm(self.onward[b], x[-1]))
        return torch.stack(x[:0:-1])

    def forward(self, y: Tensor) -> Tensor:
        """Solve the transposed system from the first block to the last, as probability flows."""
        x = [self.inverse[0].T @ y[0]]
        for b in range(1, len(y)):
            x.append(self.inverse[b].T @ y[b].addmm(self.onward[b - 1].T, x[-1]))
        return torch.stack(x)


def _ridged(gram: Tensor, ridge: float) -> Tensor:
    """The penalty follows the features' mean square, and an empty block stays solvable."""
    scale = gram.diagonal(dim1=-2, dim2=-1).mean(-1)[:, None, None]
    return gram + (ridge * scale + 1e-30) * torch.eye(gram.shape[-1]).to(gram)


class BellmanHead:
    """The limit of the fitted iteration f(s, a) ← y + γ f(s′, τ(s′)) in the span of `features` (appendix B).

    With y = r it gives the sieve's q. With y = γ ∂v(s′)/∂θ it gives d^q. The ridge grows until the iteration
    contracts, since off the data its limit may not exist.
    """

    def __init__(
        self, features: Tensor, at_policy: Tensor, discounts: Tensor, blocks: Blocks, ridge: float, workers: Workers
    ) -> None:
        """`features` [N, M] are at the logged actions, zero on unusable rows; `at_policy` are under the policy."""
        self.features, self.blocks, self.workers = features, blocks, workers
        links = blocks.links(features * discounts[:, None].to(features), at_policy)
        gram, within, onward = workers.sum(blocks.project(features, features), *links)
        while within.any() and torch.linalg.eigvals(torch.linalg.solve(_ridged(gram, ridge), within)).real.max() >= 1:
            ridge *= 4
        self.ridge = ridge
        self.chain = Chain(torch.linalg.inv(_ridged(gram, ridge) - within), onward)

    def push(self, targets: Tensor) -> Tensor:
        """Targets y [N, P] to the head [B, M, P]."""
        return self.chain.backward(*self.workers.sum(self.blocks.project(self.features, targets)))

    def pull(self, head: Tensor) -> Tensor:
        return self.blocks.expand(self.features, self.chain.forward(*self.workers.sum(head)))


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
        blocks: Blocks,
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
        self.weighted, self.per_logged = _ridged(weighted, 1e-9), torch.linalg.inv(_ridged(logged, 1e-9))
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

    def push(self, ratios: Tensor) -> Tensor:
        """The derivative of ρ [N, P] to the d^w head [B, M, P]."""
        leaving, arriving = self.flows()
        left, arrived = self.workers.sum(
            self.blocks.project(leaving, ratios), self.blocks.project(self.features, (arriving * ratios).roll(1, 0))
        )
        return self.per_logged @ (left + self.weighted @ self.chain.forward(arrived - left))

    def pull(self, head: Tensor) -> Tensor:
        leaving, arriving = self.flows()
        visits = self.per_logged @ self.workers.sum(head)[0]
        worth = self.chain.backward(self.weighted @ visits)
        onward = following(self.blocks.expand(self.features, worth))
        return self.blocks.expand(leaving, visits - worth) + arriving * onward
