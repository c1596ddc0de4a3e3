"""What the calibration adds to a gradient: the slope in the action that the logs show and q misses."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..networks.sampling import seeded
from ..policies.wrapping import CHUNK
from ..settings import budgets
from .calibrated import Calibration


@dataclass(frozen=True)
class MissedSlope:
    calibration: Calibration

    def visits(self, rung: int) -> Tensor:
        """The policy's discounted visits to each row's state, [N]."""
        fit = self.calibration
        return fit.starts + (fit.carried * fit.calibrated[:, rung]).roll(1)

    def _basis(self, rows: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each chunk of the `rows`: those rows, the policy's actions, and the basis there with its graph."""
        fit, own = self.calibration, torch.cat([view.value.slope for view in self.calibration.views])
        for part in rows.split(CHUNK):
            actions = fit.actions[part]
            with torch.enable_grad():
                moved = actions.clone().requires_grad_()
                q = fit.values[part] + (own[part] * (moved - actions)).sum(1)
                basis = fit.balance(fit.rows.observations[part], moved, fit.rows.steps[part], actions, q)
            yield part, moved, basis

    def _along_actions(self, coefficients: Tensor, rows: Tensor) -> Tensor:
        """The slopes [C, n, A] in the policy's action of the basis times each of the `coefficients` [C, M]."""
        slopes = [
            torch.stack(
                [torch.autograd.grad(basis, moved, x.to(basis).expand_as(basis), True)[0] for x in coefficients]
            )
            for _, moved, basis in self._basis(rows)
        ]
        return torch.cat(slopes, 1).double()

    @cached_property
    def slope(self) -> Tensor:
        """The slope [N, A] of q's fitted error in the policy's action: what the logs show and q does not."""
        fit = self.calibration
        return self._along_actions(fit.error[None], torch.arange(len(fit.rows), device=fit.error.device))[0]

    def signal_share(self) -> Tensor:
        """The share of `slope`, where the policy goes, that is not the noise of its fit."""
        fit = self.calibration
        rows = (fit.rows.luck * len(fit.problem.rows) < budgets.NOISE_ROWS).nonzero()[:, 0]
        noise, weights = fit.balance.nuisances.behavior.noise, self.visits(0).clamp(min=0)[rows]
        deviations = fit.errors_without - fit.errors_without.mean(0)
        signs = torch.randint(2, (budgets.NOISE_DRAWS, len(deviations)), generator=seeded("signs")).to(deviations)
        draws = self._along_actions((2 * signs - 1) @ deviations, rows)  # each is a draw of the fit's noise
        sizes = (torch.cat([self.slope[None, rows], draws]) * noise).square().sum(2) @ weights
        (sizes,) = fit.problem.workers.sum(sizes)
        return (1 - sizes[1:].mean() / sizes[0].clamp(min=1e-300)).clamp(min=0)

    def shares(self, rung: int, tangents: Tensor, pushed: Tensor) -> Tensor:
        """The missed slope's part of ψ, [N, D], when the policy's actions move by `tangents` [N, A, D]."""
        shares = self.visits(rung)[:, None] * (self.slope[..., None] * tangents).sum(1)
        return shares + self.rebalanced(pushed[rung])

    def rebalanced(self, imbalance: Tensor) -> Tensor:
        """The part of ψ [N, D] from the move of the weights that removes a new `imbalance` [M, D]. Its mean is zero."""
        fit = self.calibration
        workers = fit.problem.workers
        shares = fit.moves(fit.solver.T @ workers.sum(imbalance)[0]) * fit.unseen[:, None]
        return shares - fit.starts[:, None] * workers.sum(shares.sum(0))[0] / fit.episodes

    def pushed(self, tangents: Tensor) -> Tensor:
        """The imbalance [H, M, D] that the basis at the policy gains when its actions move by `tangents`."""
        fit = self.calibration
        visits = torch.stack([self.visits(rung) for rung in range(fit.weights.shape[1])], 1)
        # One pass for each action, or for each direction if those are fewer.
        by_action = tangents.shape[1] < tangents.shape[2]
        moves = torch.eye(tangents.shape[1]).to(tangents).expand(len(tangents), -1, -1) if by_action else tangents
        total = fit.error.new_zeros(visits.shape[1], len(fit.error), tangents.shape[2])
        if fit.problem.rough:  # it moves no mean, and training asks for no interval
            return total
        for rows, moved, basis in self._basis(torch.arange(len(visits), device=visits.device)):
            probe = torch.zeros_like(basis, requires_grad=True)  # the vjp is linear in it, and so gives the jvp
            with torch.enable_grad():
                (pulled,) = torch.autograd.grad(basis, moved, probe, create_graph=True)
            for i, move in enumerate(moves[rows].unbind(-1)):
                change = torch.autograd.grad(pulled, probe, move.to(pulled), retain_graph=True)[0].double()
                if by_action:
                    total += torch.einsum("nh,nm,nd->hmd", visits[rows], change, tangents[rows, i])
                else:
                    total[..., i] += visits[rows].T @ change
        return total
