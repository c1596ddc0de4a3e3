"""Curves and jumps along a few positions of the state, such as a protocol's threshold.

A network is slow to find a fine shape, and rounds an edge off. It does so alike for the usual action and the outcome,
so the logged action seems to tell which side of the edge a row is on, and that passes for an effect of the action.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

from ..runtime.cores import side_by_side
from ..settings import budgets, thresholds
from .fitted import ALL, Fitted
from .pursuit import Ridge, position, pursue

Searched = dict[int, tuple[Tensor, Tensor, Tensor]]  # some outputs' known rows, polynomial terms and residuals


def rises(positions: Tensor, at: Tensor, widths: Tensor, sharp: Tensor) -> Tensor:
    """Sigmoids [..., n, B] of positions [..., n, B], or steps where they are `sharp`.

    A value feels a step through the states near it, so the step keeps its sigmoid's slope.
    """
    rounded = ((positions - at) / widths).sigmoid()
    return torch.addcmul(rounded, sharp, (rounded.round() - rounded).detach())


def shrunk(terms: Tensor, y: Tensor, groups: Tensor) -> Tensor:
    """Ridge regression in which each group of terms has the penalty that the evidence asks for (MacKay). 0 has none."""
    terms, y = (x.double() - x.double().mean(0) for x in (terms, y))
    gram, cross, total = terms.T @ terms, y @ terms, y @ y
    members = nn.functional.one_hot(groups).to(gram)
    penalties = torch.ones_like(members[0])
    for _ in range(6):
        each = (members @ penalties).where(groups > 0, 1e-6 * gram.diagonal() + 1e-9)
        inverse = torch.linalg.inv(gram + each.diag())
        slopes, freedom = inverse @ cross, 1 - each * inverse.diagonal()
        noise = (total - 2 * slopes @ cross + slopes @ gram @ slopes) / (len(y) - freedom.sum())
        penalties = (noise * (freedom @ members) / (slopes.square() @ members + 1e-30)).clamp(1e-3, 1e6)
    return slopes


class Ridges(Fitted):
    """For each fold, the sum of each output's ridges. They lie in the first few inputs, which are standardised."""

    def forward(self, x: Tensor, folds: slice = ALL) -> Tensor:
        """As `rises` times their sizes. There may be hundreds, so it makes only one pass over them all."""
        (at, widths, sharp), sizes = self.shapes[folds].split(1, 1), self.sizes[folds]
        positions = position(x[..., : self.forms.shape[-2]], self.forms[folds])
        rounded = torch.baddbmm(-at / widths, positions, self.owners[folds] / widths)
        rounded = rounded.clamp_(-20, 20).sigmoid_()  # denormal numbers are slow
        steps = sharp.any(0)[0].nonzero()[:, 0]
        near = rounded.detach().index_select(-1, steps)
        return torch.baddbmm(rounded @ sizes, near.round() - near, (sharp.mT * sizes).index_select(1, steps))

    def fit(self, samples: Sequence[tuple[Tensor, Tensor, Searched]], curves: bool, threaded: bool = False) -> None:
        """From each fold's inputs and outputs. Without `curves`, only the ridges that jump are kept."""
        folds = list(side_by_side([partial(_fit, *sample, curves) for sample in samples], threaded))
        padded = {}
        for name in folds[0]:
            shape = torch.tensor([fold[name].shape for fold in folds]).amax(0).tolist()
            padded[name] = folds[0][name].new_full((len(folds), *shape), name == "shapes")
            for k, fold in enumerate(folds):
                padded[name][k][tuple(map(slice, fold[name].shape))] = fold[name]
        self.keep(**padded)

    def used_inputs(self, inputs: int) -> Tensor:
        """Which of all the `inputs` are in some ridge of each output, [K, O, I]."""
        used = (self.forms.abs().sum(1) @ self.owners @ self.sizes.abs()).mT > 0
        return nn.functional.pad(used, (0, inputs - used.shape[-1]))


def _fit(x: Tensor, y: Tensor, searched: Searched, curves: bool) -> dict[str, Tensor]:
    forms, shapes, sizes = [x.new_zeros(3, x.shape[1], 0)], [], [y.new_zeros(0, y.shape[1])]
    for output, (rows, polynomial, residual) in searched.items():
        own = x[rows]
        some = (column[:: 1 + len(own) // budgets.RIDGE_ROWS] for column in (own, y[rows, output], residual))
        found = pursue(*some) if len(own) >= thresholds.FEWEST_RIDGE_ROWS else []
        if not (ridges := [ridge for ridge in found if curves or ridge.jumps]):
            continue
        terms, groups = [polynomial], [0] * polynomial.shape[1]
        for number, ridge in enumerate(ridges, 1):
            forms.append(ridge.form[..., None])
            shapes.append(shape := _shapes(along := position(own, forms[-1]), ridge))
            terms.append(rises(along, *shape))
            groups += [0 if sharp else number for sharp in shape[2].tolist()]
        slopes = shrunk(torch.cat(terms, 1), y[rows, output], torch.tensor(groups, device=x.device))
        sizes.append(slopes[polynomial.shape[1] :, None].to(y) * torch.eye(y.shape[1]).to(y)[output])
    owners = torch.block_diag(x.new_zeros(0, 0), *(torch.ones_like(shape[:1]) for shape in shapes))
    shapes.append(x.new_zeros(3, 0))
    return dict(forms=torch.cat(forms, -1), owners=owners, shapes=torch.cat(shapes, 1), sizes=torch.cat(sizes))


def _shapes(along: Tensor, ridge: Ridge) -> Tensor:
    """The places, widths and sharpness [3, B] of a ridge's rises. They are closest where the rows are."""
    shares = (1 - torch.linspace(0.02, 0.98, budgets.RIDGE_KNOTS + 1).to(along).mul(torch.pi).cos()) / 2
    knots = along[:, 0].quantile(shares).unique()
    curve = torch.stack([knots[:-1] + knots.diff() / 2, knots.diff() / 2, 0 * knots[1:]])
    jumps = [torch.stack([at, 0 * at + budgets.JUMP_WIDTH, 0 * at + 1])[:, None] for at in ridge.jumps]
    return torch.cat([curve, *jumps], 1)
