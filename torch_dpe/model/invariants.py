"""Relations that every logged state obeys, such as cos² + sin² = 1, or shares that sum to one.

Nothing in the logs says what happens off them, so a roll-out that strayed would drift further at each step.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..networks.tensors import spread
from ..settings import thresholds


@dataclass(frozen=True)
class Invariants:
    """`linear` · z + `quadratic` · z² = `level`, for the standardised `columns` z."""

    columns: Tensor  # [C]
    center: Tensor  # [C]
    scale: Tensor  # [C]
    linear: Tensor  # [R, C]
    quadratic: Tensor  # [R, C]
    level: Tensor  # [R]

    @staticmethod
    def of(states: Tensor, columns: Tensor) -> Invariants:
        x = states[:, columns]
        center, scale = x.mean(0), spread(x)
        z = ((x - center) / scale).double()
        terms = torch.cat([z, z**2], 1)
        centred = terms - terms.mean(0)
        variances, axes = torch.linalg.eigh(centred.T @ centred / len(z))
        relations = axes.T[(variances < thresholds.EXACT**2) & (len(z) > 10 * len(axes))]
        linear, quadratic = relations.to(x).tensor_split(2, 1)
        return Invariants(columns, center, scale, linear, quadratic, (relations @ terms.mean(0)).to(x))

    def restore(self, states: Tensor) -> Tensor:
        """One Gauss-Newton step toward the nearest state that obeys them."""
        if not len(self.level):
            return states
        z = (states[..., self.columns] - self.center) / self.scale
        breach = z @ self.linear.T + z**2 @ self.quadratic.T - self.level
        slopes = self.linear + 2 * self.quadratic * z.detach().unsqueeze(-2)
        gram = slopes @ slopes.mT + 1e-3 * torch.eye(len(self.level)).to(z)  # relations may repeat each other
        move = (torch.linalg.solve(gram, breach).unsqueeze(-1) * slopes).sum(-2)
        return states.index_add(-1, self.columns, -self.scale * move)
