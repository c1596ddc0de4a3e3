"""Projection pursuit: the few positions along which a residual has a shape, and the places where it jumps."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..settings import budgets, thresholds


class Ridge(NamedTuple):
    form: Tensor  # [3, I], as for `position`
    jumps: list[Tensor]  # the positions at which it does


def position(x: Tensor, forms: Tensor) -> Tensor:
    """x·u + (x·v)(x·w) for each of some forms [..., 3, I, C]: a column, a slant across two, or their product."""
    line, first, second = (x[..., None, :, :] @ forms).unbind(-3)
    return torch.addcmul(line, first, second)


class Scan:
    """Fits a curve and one jump to a residual, along each of some positions. The curve is a polynomial in the rank."""

    def __init__(self, like: Tensor) -> None:
        count = len(like)
        ranks = (2 * torch.arange(count).to(like) + 1) / count - 1
        self.curves = torch.linalg.qr((ranks.acos()[:, None] * torch.arange(budgets.RIDGE_DEGREE).to(like)).cos()).Q
        # Of a jump after each rank, the part that no curve can stand in for.
        novelty = torch.arange(1, count + 1).to(like) - self.curves.cumsum(0).square().sum(1)
        self.worth = novelty.reciprocal().where(ranks.abs() < 1 - 2 * thresholds.JUMP_MARGIN, 0)[:-1]

    def __call__(self, positions: Tensor, order: Tensor, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From sorted positions [C, n]: what each curve gains, what its best jump adds, and the rank before that.

        Gains are in variances of the residual, and each degree of a curve is charged two, as by Akaike.
        """
        ordered = (residual / residual.std().clamp(min=1e-30)).expand_as(order).gather(1, order)
        fitted = ordered @ self.curves
        sums = ordered.addmm_(fitted, self.curves.T, alpha=-1).cumsum_(1)[:, :-1]
        jumps = sums.square_() * self.worth * positions.diff().sign_()
        return (fitted.square() - 2).cumsum(1).amax(1), *jumps.max(1)


def pursue(x: Tensor, y: Tensor, residual: Tensor) -> list[Ridge]:
    """In the few columns of x [n, I] that bear most on y, and in their pairs."""
    scan, left = Scan(x), residual.clone()
    signals = torch.stack([y, residual, residual.abs()])
    signals = (signals - signals.mean(1, True)) / signals.std(1, keepdim=True).clamp(min=1e-30)
    bearing = (signals[:, x.T.contiguous().argsort(stable=True)] @ scan.curves).square().sum((0, 2))
    columns = bearing.argsort(descending=True, stable=True)[: budgets.RIDGE_INPUTS]
    forms = _forms(torch.eye(x.shape[1]).to(x)[columns])
    found: dict[int, Ridge] = {}
    positions, orders = _sorted(x, forms)
    # The columns go first, or a slant would mix their own curves.
    for among in (len(columns), forms.shape[-1]):
        for _ in range(budgets.RIDGE_ROUNDS):
            curves, jumps, _ = scan(positions[:among], orders[:among], left)
            gain, best = (curves + jumps * (jumps > thresholds.CLEAR_JUMP)).max(0)
            if gain < thresholds.CLEAR_CURVE:
                break
            form, along, order, after = _sharpest(scan, x, forms[..., best], left)
            ridge, terms = found.setdefault(int(best), Ridge(form, [])), scan.curves
            if after is not None:
                found[int(best)] = Ridge(form, [*ridge.jumps, along[after : after + 2].mean()])
                terms = torch.cat([terms, (along > along[after]).to(x)[:, None]], 1)
            left[order] -= terms @ torch.linalg.solve(terms.T @ terms, left[order] @ terms)
    return list(found.values())


def _sorted(x: Tensor, forms: Tensor) -> tuple[Tensor, Tensor]:
    return position(x, forms).T.contiguous().sort(stable=True)


def _forms(axes: Tensor) -> Tensor:
    """[3, I, C]: each of the axes, and for each pair their product and slants an eighth of a half turn apart."""
    nothing, angles = torch.zeros_like(axes[0]), [n * math.pi / 8 for n in (1, 2, 3, 5, 6, 7)]
    forms = [(axis, nothing, nothing) for axis in axes]
    for first, second in itertools.combinations(axes, 2):
        forms.append((nothing, first, second))
        forms += [(math.cos(angle) * first + math.sin(angle) * second, nothing, nothing) for angle in angles]
    return torch.stack([torch.stack(form) for form in forms], -1)


def _sharpest(scan: Scan, x: Tensor, form: Tensor, residual: Tensor) -> tuple[Tensor, Tensor, Tensor, int | None]:
    """The form, tilted to where it fits best; its sorted positions; and the rank after which it jumps, if it does."""
    pair = form.any(0).nonzero()[:, 0].tolist()
    tilted = pair[:1] if form[0].any() else pair  # a slant has one angle, and a product two centres
    for step, column in itertools.product((0.12, 0.03, 0.008), tilted) if len(pair) == 2 else [(0, pair[0])]:
        forms = form[..., None].repeat(1, 1, 5 if step else 1)
        if step:
            forms[0, column] += step * torch.arange(-2, 3).to(x)
        along, order = _sorted(x, forms)
        curves, jumps, ranks = scan(along, order, residual)
        form = forms[..., best := int((curves + jumps).argmax())]
    return form, along[best], order[best], int(ranks[best]) if jumps[best] > thresholds.CLEAR_JUMP else None
