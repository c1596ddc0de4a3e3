"""What an actor steps on: for each of some states, the value's slope in the action there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import DivergenceError
from ..networks.tensors import capped
from .linearised import Linearised
from .pulls import Pulls, Rolled, logged_pulls


def pulls_of(linearised: Linearised, rung: int, rolled: Rolled | None, turn: int, weights: bool = True) -> list[Pulls]:
    """Those on the logged rows and then, if there are any, those along the model's roll-outs."""
    logged = logged_pulls(linearised, rung, weights)
    return (
        [logged]
        if rolled is None
        else [logged, rolled.pulls(linearised, linearised.crossed.pool.generator("imagined", turn))]
    )


@dataclass(frozen=True)
class Forces:
    """Each outcome's gradient is Σ coefficients · ∇τ(s), plus `rest`. The logged rows come first."""

    observations: Tensor
    steps: Tensor
    actions: Tensor  # τ(s) when they were found
    coefficients: Tensor  # [n, A, O]
    rest: Tensor  # [P, O]

    @staticmethod
    def of(outcomes: Sequence[Sequence[Pulls]], shares: Sequence[Tensor], units: Tensor, most: float | None) -> Forces:
        """From each outcome's pulls and its routes' `shares`. No row pulls harder than `most` times the mean."""
        columns, rest = [], []
        for parts, share in zip(outcomes, shares, strict=True):
            each = [part.coefficients @ share for part in parts]
            columns.append(torch.cat(each if most is None else [capped(x, units, most) for x in each]))
            rest.append(parts[0].rest @ share)
        if not (coefficients := torch.stack(columns, -1)).isfinite().all():
            raise DivergenceError("The gradient estimate is not finite. Widen the bandwidth, or lower learning_rate.")
        rows = (
            torch.cat([getattr(part, name) for part in outcomes[0]]) for name in ("observations", "steps", "actions")
        )
        return Forces(*rows, coefficients, torch.stack(rest, -1))  # type: ignore[call-arg]

    def __len__(self) -> int:
        return len(self.steps)


def rolls_out(linearised: Linearised) -> bool:
    """Whether the model's roll-outs take part in the gradient."""
    return linearised.crossed.nuisances.imagined is not None or linearised.terms.audited is not None
