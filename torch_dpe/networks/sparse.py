"""A regularised regression on few terms, each an input or the product of two. Wide or small data can bear no more."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

from ..runtime.cores import side_by_side
from ..settings import budgets, thresholds
from .fitted import ALL, Fitted
from .tensors import spread


def forward_selection(x: Tensor, y: Tensor, most: int, tried: int) -> Tensor:
    """Least-squares slopes [P, O] of centred y [N, O] on centred x [N, P], with `most` terms for each output.

    Terms enter one at a time, for as long as the best gains more than the best of `tried` useless ones would.
    """
    gram, cross, outputs = x.T @ x, y.T @ x, torch.arange(y.shape[1], device=y.device)
    total = y.square().sum(0)
    unexplained, covariances, novelty = total, cross, gram.diagonal().expand_as(cross)
    penalty = (2 * math.log(tried) + 2) / len(x)
    earlier = torch.linspace(1, 1 - 1e-4, len(gram)).to(x)  # or rounding would choose between terms that gain alike
    basis, chosen, entered = x.new_zeros(len(outputs), 0, len(gram)), [], []
    for _ in range(max(1, min(most, len(gram), len(x) // 4))):
        gain, best = (earlier * covariances**2 / novelty).where(novelty > 1e-7 * len(x), 0).max(1)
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
    return pairs[:, clarity[pairs[0], pairs[1]].topk(count).indices.sort().values]


class SparseRegression(Fitted):
    """For each fold, a few terms for each output. Inputs and outputs are standardised.

    Beyond an input's logged range the terms stay level, except for an output that is nearly linear, as the change of a
    position is in a velocity.
    """

    def within(self, x: Tensor, folds: slice = ALL) -> Tensor:
        return x.clamp(self.low[folds], self.high[folds])

    def features(self, x: Tensor, folds: slice = ALL) -> Tensor:
        """For a network: the inputs, and the products that gain most, since it is slow to find a shape in one."""
        inside = self.within(x, folds)
        first, second = (inside @ self.leading[folds]).chunk(2, -1)
        return torch.cat([inside, (first * second).clamp(-4, 4)], -1)

    def terms(self, x: Tensor, folds: slice = ALL) -> Tensor:
        inside = self.within(x, folds)
        first, second = (inside @ self.factors[folds]).chunk(2, -1)  # quicker than picking the columns out
        return torch.cat([inside, first * second, x - inside], -1)

    def forward(self, x: Tensor, folds: slice = ALL) -> Tensor:
        return torch.baddbmm(self.level[folds], self.terms(x, folds), self.slopes[folds])

    def fit(self, samples: Sequence[tuple[Tensor, Tensor, Tensor]], threaded: bool = False) -> None:
        """From each fold's inputs, outputs [n, O], and which of those are known."""
        folds = list(side_by_side([partial(_fit, *sample) for sample in samples], threaded))
        self.keep(**{name: torch.stack([fold[name] for fold in folds]) for name in folds[0]})

    def used_inputs(self) -> Tensor:
        """Which inputs are in some term of each output, [K, O, I]; all of them, if it is not sparse."""
        inputs = self.low.shape[-1]
        linear, products, _ = (self.slopes != 0).mT.tensor_split([inputs, -inputs], -1)
        return linear | (products.repeat(1, 1, 2).to(self.factors) @ self.factors.mT > 0) | self.dense.mT


def _fit(x: Tensor, y: Tensor, known: Tensor) -> dict[str, Tensor]:
    (low, high), inputs = x.aminmax(dim=0, keepdim=True), x.shape[1]
    x, y, known = (column[:: math.ceil(len(x) / budgets.SPARSE_ROWS)] for column in (x, y, known))
    sets: dict[bytes, list[int]] = {}
    for output, rows in enumerate(known.T.cpu()):
        if rows.any():
            sets.setdefault(rows.numpy().tobytes(), []).append(output)
    groups = [(known[:, outputs[0]].nonzero()[:, 0], outputs) for outputs in sets.values()]
    residuals, onward = torch.zeros_like(y), y.new_zeros(inputs, y.shape[1])
    for rows, outputs in groups:
        slopes = _select(x[rows], y[rows][:, outputs], inputs)
        left = y[rows][:, outputs] - x[rows] @ slopes
        residuals[rows[:, None], outputs] = left - left.mean(0)
        onward[:, outputs] = slopes * (left.std(0, correction=0) < thresholds.NEARLY_LINEAR)
    pairs = promising_pairs(x, residuals, min(inputs * (inputs + 1) // 2, budgets.PRODUCT_TERMS))
    terms, tried = torch.cat([x, x[:, pairs[0]] * x[:, pairs[1]]], 1), inputs * (inputs + 3) // 2
    chosen, level, size = y.new_zeros(terms.shape[1], y.shape[1]), *y.new_zeros(2, 1, y.shape[1])
    dense = torch.zeros_like(level, dtype=torch.bool)
    for rows, outputs in groups:
        slopes = _select(terms[rows], y[rows][:, outputs], tried)
        # An output that wants every term on offer is not sparse. Its polynomial would be wild off the data.
        dense[0, outputs] = (slopes != 0).sum(0) >= budgets.SPARSE_TERMS
        plane = nn.functional.pad(onward[:, outputs], (0, 0, 0, len(slopes) - inputs))
        chosen[:, outputs] = slopes = plane.where(dense[0, outputs], slopes)
        left = y[rows][:, outputs].double() - terms[rows].double() @ slopes.double()
        level[0, outputs], size[0, outputs] = left.mean(0).to(y), left.std(0, correction=0).to(y)
    factors = nn.functional.one_hot(pairs.flatten(), inputs).T.to(x)
    gains = (chosen[inputs:] / size.clamp(min=1e-3)).abs() * (size > thresholds.EXACT)
    best = gains.amax(1).argsort(descending=True, stable=True)[: budgets.LEADING_PRODUCTS]
    products = {"leading": factors.unflatten(1, (2, -1))[..., best].flatten(1), "leads": gains[best].T > 0}
    slopes = torch.cat([chosen, onward])
    return dict(low=low, high=high, factors=factors, slopes=slopes, level=level, left=size, dense=dense, **products)


def _select(x: Tensor, y: Tensor, tried: int) -> Tensor:
    x, wide = x.double(), y.double()
    return forward_selection(x - x.mean(0), wide - wide.mean(0), budgets.SPARSE_TERMS, tried).to(y)
