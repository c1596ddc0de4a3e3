"""A regularised regression on few terms, each an input or the product of two. Wide or small data can bear no more."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..settings import budgets, thresholds
from .tensors import spread


def forward_selection(x: Tensor, y: Tensor, most: int, tried: int) -> Tensor:
    """Least-squares slopes [P, O] of centred y [N, O] on centred x [N, P], with `most` terms for each output.

    Terms enter one at a time, for as long as the best gains more than the best of `tried` useless ones would.
    """
    gram, cross, outputs = x.T @ x, y.T @ x, torch.arange(y.shape[1], device=y.device)
    total = y.square().sum(0)
    unexplained, covariances, novelty = total, cross, gram.diagonal().expand_as(cross)
    penalty = (2 * math.log(tried) + 2) / len(x)
    basis, chosen, entered = x.new_zeros(len(outputs), 0, len(gram)), [], []
    for _ in range(max(1, min(most, len(gram), len(x) // 4))):
        gain, best = (covariances**2 / novelty).where(novelty > 1e-7 * len(x), 0).max(1)
        enters = (gain > penalty * unexplained) & (unexplained > 1e-11 * total)
        size = novelty[outputs, best, None].clamp(min=1e-30).sqrt()
        new = (gram[best] - (basis[outputs, :, best, None] * basis).sum(1)) / size * enters[:, None]
        covariances = covariances - new * covariances[outputs, best, None] / size
        novelty, unexplained = novelty - new**2, unexplained - gain * enters
        basis = torch.cat([basis, new[:, None]], 1)
        chosen.append(best)
        entered.append(enters)
        if not enters.any():
            break
    terms, used = torch.stack(chosen, 1), torch.stack(entered, 1)
    system = gram[terms[:, :, None], terms[:, None]] * used[:, :, None] * used[:, None] + (~used).diag_embed()
    slopes = torch.linalg.solve(system, cross.gather(1, terms) * used)
    return torch.zeros_like(cross).scatter_add(1, terms, slopes).T


def promising_pairs(x: Tensor, residuals: Tensor, count: int) -> Tensor:
    """The `count` pairs of columns [2, count] whose products follow some residual most clearly."""
    x, residuals = x.float(), (residuals / spread(residuals)).float()
    clarity = x.new_zeros(x.shape[1], x.shape[1])
    for residual in residuals.T:
        weighted = x * residual[:, None]
        # Each sum is held against its own noise, so that a few wild rows cannot make a product look good.
        clarity = clarity.maximum((weighted.T @ x) ** 2 / (weighted.square().T @ x.square()).clamp(min=1e-20))
    pairs = torch.triu_indices(*clarity.shape, device=x.device)
    return pairs[:, clarity[pairs[0], pairs[1]].topk(count).indices]


class SparseRegression(nn.Module):
    """For each of K folds, a few terms for each output. Inputs and outputs are standardised.

    Beyond an input's logged range the terms stay level, except for an output that is nearly linear, as the change of a
    position is in a velocity.
    """

    edges: Tensor
    pairs: Tensor
    slopes: Tensor
    onward: Tensor
    level: Tensor
    left: Tensor
    dense: Tensor

    def __init__(self, folds: int, inputs: int, outputs: int) -> None:
        super().__init__()
        products = min(inputs * (inputs + 1) // 2, budgets.PRODUCT_TERMS)
        self.register_buffer("edges", torch.zeros(folds, 2, 1, inputs))
        self.register_buffer("pairs", torch.zeros(folds, 2, 1, products, dtype=torch.int64))
        self.register_buffer("slopes", torch.zeros(folds, inputs + products, outputs))
        self.register_buffer("onward", torch.zeros(folds, inputs, outputs))
        self.register_buffer("level", torch.zeros(folds, 1, outputs))
        self.register_buffer("left", torch.ones(folds, 1, outputs))  # the share of each output's spread that is left
        self.register_buffer("dense", torch.zeros(folds, 1, 1, dtype=torch.bool))  # whether some output is not sparse

    def within(self, x: Tensor, members: Any) -> Tensor:
        return x.clamp(*self.edges[members].unbind(-3))

    def _terms(self, x: Tensor, members: Any) -> Tensor:
        first, second = (x.gather(-1, i.expand(*x.shape[:-1], -1)) for i in self.pairs[members].unbind(-3))
        return torch.cat([x, first * second], -1)

    def forward(self, x: Tensor, members: Any) -> Tensor:
        inside = self.within(x, members)
        beyond = (x - inside) @ self.onward[members]
        return self.level[members] + self._terms(inside, members) @ self.slopes[members] + beyond

    def fit(self, k: int, x: Tensor, y: Tensor, known: Tensor) -> None:
        """Fold k's terms, from the entries of y [N, O] that are `known`."""
        self.edges[k] = torch.stack(x.aminmax(dim=0))[:, None]
        x, y, known = (column[:: math.ceil(len(x) / budgets.SPARSE_ROWS)] for column in (x, y, known))
        patterns, pattern_of = known.unique(dim=1, return_inverse=True)
        sets = [(rows.nonzero()[:, 0], pattern_of == i) for i, rows in enumerate(patterns.T) if rows.any()]
        inputs, residuals = x.shape[1], torch.zeros_like(y)
        for rows, outputs in sets:
            slopes = _select(x[rows], y[rows][:, outputs], inputs)
            left = y[rows][:, outputs] - x[rows] @ slopes
            residuals[rows[:, None], outputs] = left - left.mean(0)
            self.onward[k, :, outputs] = slopes * (left.std(0, correction=0) < thresholds.NEARLY_LINEAR)
        self.pairs[k, :, 0] = promising_pairs(x, residuals, self.pairs.shape[-1])
        terms, tried = self._terms(x, k), inputs * (inputs + 3) // 2
        for rows, outputs in sets:
            slopes = _select(terms[rows], y[rows][:, outputs], tried)
            # An output that wants every term on offer is not sparse. Its polynomial would be wild off the data.
            dense = (slopes != 0).sum(0) >= budgets.SPARSE_TERMS
            plane = nn.functional.pad(self.onward[k, :, outputs], (0, 0, 0, len(slopes) - inputs))
            self.slopes[k, :, outputs] = slopes = plane.where(dense, slopes)
            left = y[rows][:, outputs].double() - terms[rows].double() @ slopes.double()
            self.level[k, 0, outputs] = left.mean(0).to(y)
            self.left[k, 0, outputs] = left.std(0, correction=0).to(y)
            self.dense[k] |= dense.any()

    def used_inputs(self) -> Tensor:
        """Which inputs [K, 1, I] are in some term; all of them, if an output is not sparse."""
        inputs = self.onward.shape[1]
        used = self.slopes != 0
        in_products = used[:, None, inputs:].any(-1).to(self.slopes)
        counts = torch.zeros_like(self.edges[:, 0])
        for factor in self.pairs.unbind(1):
            counts = counts.scatter_add(-1, factor, in_products)
        return (counts > 0) | used[:, None, :inputs].any(-1) | self.dense


def _select(x: Tensor, y: Tensor, tried: int) -> Tensor:
    x, wide = x.double(), y.double()
    return forward_selection(x - x.mean(0), wide - wide.mean(0), budgets.SPARSE_TERMS, tried).to(y)
