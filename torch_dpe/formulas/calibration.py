"""Calibrated weights, as pure functions of the terms.

The weights ω exist to make, for every function f that q's error could be,

    Σ ω · (f(s, a) − γ f(s′, τ(s′))) = Σ f(s₁, τ(s₁))

so the paper's weights are moved as little as will make that hold on a basis, up to a ridge. The move is a multiple of
instruments, which depend on (s, a) alone: weights that saw their own successor would lean on its noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.transitions import following
from ..settings import budgets
from .scores import marginal_weights, residuals_of
from .terms import Balanced, Terms

_JITTER = 1e-5  # keeps the Gram matrix of nearly equal functions solvable


@dataclass(frozen=True)
class TwoStages:
    """Two-stage least squares, up to its ridge: R = (normal + ridge)⁻¹ · first is the ridged inverse of Zᵀ Ψ.

    Z are the instruments, F the basis, and Ψ = F − γ F′. Then β = R Zᵀ δ is q's error on the basis, and Z Rᵀ u is the
    move of the weights that removes an imbalance u.
    """

    normal: Tensor  # [..., M, M]
    first: Tensor  # [..., M, M]

    @staticmethod
    def of(mass: Tensor, gram: Tensor, flow: Tensor) -> TwoStages:
        """From the sum of the weights by which Z is F, from Zᵀ F, and from Zᵀ Ψ, with any leading axes."""
        mass = mass[..., None, None].clamp(min=1e-300)
        explained = torch.linalg.solve(_ridged(gram / mass, _JITTER), flow / mass)
        return TwoStages((flow / mass).mT @ explained, explained.mT / mass)

    def solver(self, ridge: float) -> Tensor:
        """R [..., M, M]."""
        return torch.linalg.solve(_ridged(self.normal, ridge), self.first)

    def errors(self, projected: Tensor, ridge: float) -> Tensor:
        """β [..., M, O], from Zᵀ δ, without forming R."""
        return torch.linalg.solve(_ridged(self.normal, ridge), self.first @ projected)


def _ridged(matrix: Tensor, ridge: float) -> Tensor:
    return matrix + ridge * torch.eye(matrix.shape[-1]).to(matrix)


def imbalance(starts: Tensor, at_policy: Tensor, differences: Tensor, weights: Tensor) -> Tensor:
    """u [M, H]: what weights [N, H] leave of the equation above."""
    return (starts @ at_policy)[:, None] - differences.T @ weights


def jackknife(estimates: Tensor, sizes: Tensor) -> Tensor:
    """From the estimate on all the rows and then those that each leave one group out, one whose 1/n bias is gone.

    The sums that calibrate a row's weight include that row's own successor, which is such a bias. Each estimate counts
    by the size of its sample (Busing et al.), so that a plain mean stays as it is however unequal the groups are.
    """
    whole, partial = estimates[0], estimates[1:]
    return whole + torch.tensordot(sizes[1:] / sizes[0], whole - partial, 1)


def omitted(sums: Tensor) -> Tensor:
    """From the jackknife's sums, the part that each leaves out. The whole takes the groups that none leaves out."""
    own = sums[0] - sums[1:]
    return torch.cat([sums[:1] - own.sum(0, True), own])


def agreement(focus: Tensor, residuals: Tensor, halves: Tensor) -> Tensor:
    """κ [O]: how far δ [N, O] follows its prediction. The halves' product is that one's size without its noise."""
    return (focus @ (residuals * halves.mean(-1)) / (focus @ halves.prod(-1)).clamp(min=1e-300)).clamp(0, 1)


def times(basis: Tensor, coefficients: Tensor) -> Tensor:
    """In the basis' own precision, since it is most of a calibration's memory."""
    return (basis @ coefficients.to(basis)).double()


def differences_times(basis: Balanced, coefficients: Tensor) -> Tensor:
    """Ψ times `coefficients` [M, ·]."""
    return times(basis.logged, coefficients) - basis.carried[:, None] * following(times(basis.at_policy, coefficients))


@dataclass(frozen=True)
class Calibration:
    trust: Tensor  # [O]: κ, the share of the audit's prediction that is taken out of δ
    errors: Tensor  # [M, O]: β
    errors_without: Tensor  # [groups, M, O]: the same without each group
    solver: Tensor  # [M, M]: R
    focus: Tensor  # [N]: Z is F times this
    moves: Tensor  # [N, H], added to the paper's weights
    predicted: Tensor  # [N, O]: what the model and the neighbours predict of δ
    explained: Tensor  # [N, O], taken from δ: that, and Ψ β by the β that never saw the row
    added: Tensor  # [N, O], to the score: the audit's sum, and F β at the starts
    estimates: Tensor  # [H, O]
    gaps: dict[str, Tensor]  # each [H, O]: how far they would move by another defensible choice


def calibrate(terms: Terms) -> Calibration:
    rows, basis, starts, audited = terms.rows, terms.balanced, terms.starts, terms.audited
    assert basis is not None
    weights, raw = marginal_weights(terms), residuals_of(terms) * rows.usable[:, None]
    # The fit should be best where the policy goes and acts, but no row is quite ignored.
    near = weights[:, 0].clamp(min=0)
    focus = torch.lerp(near * rows.mass.sum() / near.sum().clamp(min=1e-300), rows.mass, budgets.LEAST_FOCUS)
    trust, predicted, rolled = raw.new_zeros(raw.shape[1]), torch.zeros_like(raw), torch.zeros_like(raw)
    if audited is not None:
        trust = agreement(focus, raw, audited.halves)
        predicted, rolled = trust * audited.halves.mean(-1) * rows.usable[:, None], trust * audited.rolled
    # A fit that misses a sharp feature of the state credits it to the action, which followed that state in the logs.
    nearby = ((raw - predicted)[basis.neighbours] * (basis.neighbours >= 0)[..., None]).mean(1) * rows.usable[:, None]
    residuals = raw - predicted - nearby

    def sums(chosen: Tensor) -> list[Tensor]:
        logged, at_policy = (x.index_select(0, chosen).double() for x in (basis.logged, basis.at_policy))
        onward = basis.at_policy.index_select(0, (chosen + 1) % len(rows)).double()
        differences = torch.addcmul(logged, basis.carried[chosen, None], onward, value=-1)
        instruments, own = (logged * focus[chosen, None]).T, residuals[chosen]
        moments = [focus[chosen].sum(), instruments @ logged, instruments @ differences, instruments @ own]
        plain = starts[chosen] @ terms.v[chosen] + rolled[chosen].sum(0) + weights[chosen].T @ own
        return [
            *moments,
            imbalance(starts[chosen], at_policy, differences, weights[chosen]),
            plain,
            starts[chosen].sum(),
        ]

    each = (sums((basis.groups == group).nonzero()[:, 0]) for group in range(int(basis.groups.max()) + 1))
    by_group = [torch.stack(x) for x in zip(*each, strict=True)]
    left_out = (by_group[-1] > 0) & ((by_group[-1] > 0).sum() > 1)
    mass, gram, flow, projected, left, plain, episodes = (
        torch.cat([x.sum(0, True), x.sum(0, True) - x[left_out]]) for x in by_group
    )
    stages = TwoStages.of(mass, gram, flow)
    errors, by_the_others = stages.errors(torch.cat([projected, omitted(projected)], -1), budgets.RIDGE).chunk(2, -1)
    looser = stages.errors(projected, budgets.RIDGE / 10)
    estimates, loose = (jackknife((plain + left.mT @ x) / episodes[:, None, None], episodes) for x in (errors, looser))
    solver = TwoStages(stages.normal[0], stages.first[0]).solver(budgets.RIDGE)
    moves, without = focus[:, None] * times(basis.logged, solver.T @ left[0]), errors[left_out.cumsum(0) * left_out]

    def unseen(products: Tensor) -> Tensor:
        """Each row's by the β that was fitted without it, so that what is left of δ has its true size."""
        return products.unflatten(1, (len(without), -1)).take_along_dim(basis.groups[:, None, None], 1)[:, 0]

    every = without.transpose(0, 1).flatten(1)
    arrivals = (starts + (basis.carried * (weights + moves)[:, 0]).roll(1))[:, None] * nearby
    # The weights alone give what is predicted of δ another sum than its own. The truth may lie with either.
    gaps = {
        name: ((weights + moves).T @ part - total.sum(0)) / episodes[0] / 2
        for name, part, total in (("model", predicted, rolled), ("neighbours", nearby, arrivals))
    }
    gaps["ridge"] = loose - estimates
    # Where the functions are many and the policy's rows few, the moves find the lucky successors and the endings, by
    # more than a jackknife removes. Moves from the other groups alone cannot, but they leave each group unbalanced.
    apart = (plain[0] + (left.mT @ by_the_others).sum(0)) / episodes[0]
    gaps["successors"] = (apart - estimates) / 2 * basis.carried.any()  # single decisions have none to lean on
    explained = predicted + nearby + unseen(differences_times(basis, every))
    added = rolled + arrivals + starts[:, None] * unseen(times(basis.at_policy, every))
    estimates = estimates + arrivals.sum(0) / episodes[0]
    return Calibration(
        trust, errors[0], without, solver, focus, moves, predicted + nearby, explained, added, estimates, gaps
    )
