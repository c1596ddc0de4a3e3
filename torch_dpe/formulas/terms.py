"""All that a score needs of the nuisances, as plain tensors."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from ..data.transitions import Transitions


@dataclass(frozen=True)
class Terms:
    """For N rows of whole episodes, O outcomes and H bandwidths. Each row's come from the fold that held it out."""

    rows: Transitions
    gamma: float
    starts: Tensor  # [N], each row's mass of starts
    v: Tensor  # [N, O]: the paper's f₃ at the row's state
    v_next: Tensor  # [N, O]: and at its successor
    q: Tensor  # [N, O]: f₁
    log_ratios: Tensor  # [N, H]: log ρ, and zero on unusable rows
    w: Tensor  # [N, H]
    balanced: Balanced | None = None
    audited: Audited | None = None

    def of_outcome(self, outcome: int) -> Terms:
        """For that one alone, which then counts as the reward."""
        one, audited = slice(outcome, outcome + 1), self.audited
        rows = replace(self.rows, rewards=self.rows.outcomes[:, outcome], costs=self.rows.costs[:, :0])
        audited = audited and Audited(audited.halves[:, one], audited.rolled[:, one])
        return replace(self, rows=rows, v=self.v[:, one], v_next=self.v_next[:, one], q=self.q[:, one], audited=audited)

    def at(self, rung: int) -> Terms:
        """For one bandwidth alone."""
        one, balanced = slice(rung, rung + 1), self.balanced
        balanced = balanced and replace(balanced, ceilings=balanced.ceilings[one])
        return replace(self, log_ratios=self.log_ratios[:, one], w=self.w[:, one], balanced=balanced)


@dataclass(frozen=True)
class Balanced:
    """What the calibration needs besides: M functions that q's error could be."""

    logged: Tensor  # [N, M]: F at the logged actions, and zero on unusable rows
    at_policy: Tensor  # [N, M]
    carried: Tensor  # [N], the discount on each row's successor
    ceilings: Tensor  # [H], the largest ρ
    groups: Tensor  # [N], numbered from 0, for the jackknife
    neighbours: Tensor  # [N, ·]: rows in similar states, or −1 where none are needed


@dataclass(frozen=True)
class Audited:
    """What the model predicts of δ."""

    halves: Tensor  # [N, O, 2]: on each row, twice over from separate draws
    rolled: Tensor  # [N, O]: each row's share of its sum along the roll-outs
