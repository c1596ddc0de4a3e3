"""Mixtures of Gaussians with full covariances, fitted by expectation maximisation."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..settings import budgets


@dataclass(frozen=True)
class Gaussians:
    """One mixture of C parts in D columns, for each of K folds."""

    log_shares: Tensor  # [K, C]
    means: Tensor  # [K, C, D]
    covariances: Tensor  # [K, C, D, D]

    @staticmethod
    def fit(points: Tensor, parts: int, blur: Tensor) -> Gaussians:
        """To `points` [K, n, D] in random order. No part gains by being thinner than the `blur` [D] of a column."""
        centers = points[:, :parts]
        for _ in range(budgets.CLUSTER_ROUNDS):
            belongs = torch.nn.functional.one_hot(torch.cdist(points, centers).argmin(-1), parts).to(points)
            centers = belongs.mT @ points / belongs.sum(1).clamp(min=1)[..., None]
        mixture = Gaussians.of(points, belongs)
        for _ in range(budgets.EM_ROUNDS * (parts > 1)):
            log_belongs = mixture.whitened(blur).log_joint(points).log_softmax(-1)
            mixture = Gaussians.of(points, log_belongs.clamp(min=-30).exp())  # denormal numbers are slow
        return mixture

    @staticmethod
    def of(points: Tensor, belongs: Tensor) -> Gaussians:
        """The moments of the parts, to which the points belong in these shares [K, n, C]."""
        sizes = belongs.sum(1).double().clamp(min=1e-9)
        means = belongs.mT @ points / sizes[..., None].to(points)
        offsets = (points[:, None] - means[:, :, None]) * belongs.mT.sqrt()[..., None]
        scatter = (offsets.mT @ offsets).double()
        pooled = scatter.sum(1, True) / points.shape[1]  # counts as one more row, so that no part is a single point
        kept = (sizes >= budgets.FEWEST_IN_A_PART) | (sizes == sizes.amax(1, True))
        covariances = ((scatter + pooled) / (sizes[..., None, None] + 1)).where(kept[..., None, None], pooled)
        return Gaussians((sizes / points.shape[1]).log().where(kept, -1e30), means * kept[..., None], covariances)

    def whitened(self, blur: Tensor) -> Whitened:
        size = self.covariances.diagonal(dim1=-2, dim2=-1)
        roots = torch.linalg.cholesky(self.covariances + torch.diag_embed(blur.square() + 1e-6 * size))
        inverses = torch.linalg.solve_triangular(roots, torch.eye(len(blur)).to(roots), upper=False)
        return Whitened(self.log_shares.to(self.means), self.means, inverses.to(self.means))


@dataclass(frozen=True)
class Whitened:
    """A mixture in the form that scores points. Being triangular, it takes each column given those before it."""

    log_shares: Tensor  # [K, C]
    means: Tensor  # [K, C, D]
    inverse_roots: Tensor  # [K, C, D, D], of the covariances

    def __getitem__(self, folds: slice) -> Whitened:
        return Whitened(self.log_shares[folds], self.means[folds], self.inverse_roots[folds])

    def residuals(self, points: Tensor) -> Tensor:
        """How many standard deviations each column lies from what each part expects of it, [K, n, C, D]."""
        offsets = (self.inverse_roots @ self.means[..., None]).flatten(1)[:, None]
        flat = torch.baddbmm(-offsets, points, self.inverse_roots.flatten(1, 2).mT)
        return flat.unflatten(-1, self.means.shape[1:])

    @property
    def log_precisions(self) -> Tensor:
        """[K, 1, C, D]"""
        return self.inverse_roots.diagonal(dim1=-2, dim2=-1).log()[:, None]

    def log_joint(self, points: Tensor) -> Tensor:
        """log p(point, part) up to a constant, [K, n, C]."""
        return self.log_shares[:, None] + self.log_precisions.sum(-1) - self.residuals(points).norm(dim=-1) ** 2 / 2

    def rarity(self, points: Tensor, ends: Tensor) -> Tensor:
        """How unusual each block of columns is, given the blocks before it, [K, n, B]. The blocks stop at `ends`.

        It is √(−2 log Σ P(part | earlier blocks) exp(−distance² / 2)), which for one part is Mahalanobis's distance.
        Unlike a density it does not depend on the parts' widths, so the edge of a thin part is as far as any.
        """
        columns = torch.arange(points.shape[-1], device=points.device)
        blocks = (torch.bucketize(columns, ends, right=True) == torch.arange(len(ends)).to(ends)[:, None]).to(points)
        halves, log_precisions = ((x @ blocks.T).mT for x in (self.residuals(points).square() / 2, self.log_precisions))
        earlier = torch.nn.functional.pad((log_precisions - halves)[..., :-1, :], (0, 0, 1, 0)).cumsum(-2)
        log_shares = self.log_shares[:, None, None] + earlier  # [K, n, B, C]
        return (2 * (_log_sum_exp(log_shares) - _log_sum_exp(log_shares - halves))).clamp(min=1e-6).sqrt()


def _log_sum_exp(x: Tensor) -> Tensor:
    """Over the last axis. Without the floor, denormal numbers would make it several times slower."""
    most = x.detach().amax(-1, keepdim=True)
    return (x - most).clamp(min=-30).exp().sum(-1).log() + most[..., 0]
