"""A gradient is the derivative of the same `score`, with the calibration held still.

θ reaches the score by five routes. Autograd gives the score's slope in each term, and the nuisances give each term's
derivative when the actions move. That makes a linear map from the actions' derivatives to each row's share of ψ. Its
transpose, again by autograd, gives one coefficient for each row's action, so the gradient costs one pass of the actor.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..data.transitions import following
from ..formulas.calibration import calibrate, differences_times, times
from ..formulas.score import Shares, score
from ..formulas.terms import Terms
from ..inference.scores import signal_share
from ..networks.sampling import seeded
from ..nuisances.interface import q_basis
from ..settings import budgets
from .folds import Fold, along
from .row_terms import CrossFit

# d^v(s₁); the K′ term; the −d^q + d^v term; the d^w term; the slope of q's error, as the calibration fits it
ROUTES = ("direct", "kernel", "q", "w", "calibration")
Pair = tuple[Tensor, Tensor]
_INPUTS = ("v", "v_next", "q", "log_ratios", "w")


class Linearised:
    """One outcome's score on one part of the logs."""

    def __init__(self, crossed: CrossFit, terms: Terms, outcome: int = 0) -> None:
        self.crossed, self.outcome, self.problem = crossed, outcome, crossed.problem
        self.whole, self.terms = terms, terms.of_outcome(outcome)
        self.calibration = calibrate(self.terms) if self.problem.method.calibrated else None
        self._kept: dict[object, Tensor] = {}
        self.shares, self.slopes, self.weight_slopes = self._differentiated()

    @torch.enable_grad()
    def _differentiated(self) -> tuple[Shares, list[dict[str, Tensor]], list[Tensor]]:
        """The score, and at each bandwidth its slopes [N] in each of the terms, and the weights' in log ρ and w."""
        terms, calibration = self.terms, self.calibration
        if calibration is not None:  # the value has β in it, and not those that leave a group out
            assert terms.balanced is not None
            explained = calibration.predicted + differences_times(terms.balanced, calibration.errors)
            calibration = replace(calibration, explained=explained)
        leaves = {name: getattr(terms, name).detach().requires_grad_() for name in _INPUTS}
        shares, slopes, of_weights = score(replace(terms, **leaves), self.problem.estimator, calibration), [], []  # type: ignore[arg-type]
        for rung in range(terms.w.shape[1]):
            found = torch.autograd.grad(
                shares.total[:, rung].sum(), list(leaves.values()), None, True, materialize_grads=True
            )
            slopes.append(
                {name: x[:, rung if name in _INPUTS[3:] else 0] for name, x in zip(_INPUTS, found, strict=True)}
            )
            total = shares.weights[:, rung].sum() + 0 * leaves["w"].sum()
            found = torch.autograd.grad(total, [leaves["log_ratios"], leaves["w"]], None, True, materialize_grads=True)
            of_weights.append(torch.stack(found)[..., rung])
        return Shares(*(x.detach() for x in vars(shares).values())), slopes, of_weights

    def _once(self, key: object, column: Callable[[Fold], Tensor]) -> Tensor:
        if key not in self._kept:
            self._kept[key] = self.crossed.joined(column)
        return self._kept[key]

    def visits(self, rung: int) -> Tensor:
        """The policy's discounted visits to each row's state, [N]."""
        return self.slopes[rung]["v"] + self.problem.method.reach * self.slopes[rung]["v_next"].roll(1)

    def basis_slopes(self, coefficients: Tensor, fold: Fold, rows: Tensor | slice = slice(None)) -> Tensor:
        held = fold.held
        place = held.rows.observations[rows], held.actions[rows], held.rows.steps[rows]
        return self.crossed.balance.slopes(fold.k, *place, coefficients)

    @property
    def missed_slope(self) -> Tensor:
        """The slope [N, A] of q's fitted error in the policy's action: what the logs show and q does not."""
        if (calibration := self.calibration) is None:
            return torch.zeros_like(self.terms.rows.actions, dtype=torch.float64)
        return self._once("missed", lambda fold: self.basis_slopes(calibration.errors.T, fold)[0])

    @cached_property
    def signal(self) -> float:
        """The share of `missed_slope`, where the policy goes, that is not the noise of its fit."""
        if self.calibration is None:
            return 1.0
        without, fold = self.calibration.errors_without[..., 0], self.crossed.folds[0]
        signs = torch.randint(2, (budgets.NOISE_DRAWS, len(without)), generator=seeded("signs")).to(without)
        draws = (2 * signs - 1) @ (without - without.mean(0))  # each is a draw of the fit's noise
        rows = slice(budgets.NOISE_ROWS)
        slopes = self.basis_slopes(torch.cat([self.calibration.errors.T, draws]), fold, rows)
        visits = self.visits(0).clamp(min=0)[self.crossed.places[fold.held.index[rows]]]
        sizes = (slopes * self.crossed.nuisances.behavior.noise).square().sum(2) @ visits
        return signal_share(sizes[0], sizes[1:].mean())

    def of_q(self, tangents: Tensor, directions: Tensor) -> Pair:
        """d^v and d^q [N, D] along `directions` [P, D], under which the pool's actions move by `tangents` [N, A, D]."""
        crossed, outcome = self.crossed, self.outcome
        heads = {fold.k: fold.q_head(outcome, tangents, directions) for fold in crossed.folds}
        own = tangents[crossed.pool.fold >= 0]

        def derivative(where: str) -> Tensor:
            def of_head(fold: Fold) -> Tensor:
                features = fold.held.at(q_basis(crossed.nuisances.q.part(fold.k, outcome)), where)
                return fold.held.expand(features, heads[fold.k])

            return along(self._once(where, lambda fold: fold.held.slope(where, outcome)), own) + crossed.joined(of_head)

        return derivative("kernel"), derivative(self.problem.estimator.q_at)

    def of_weights(self, rung: int, tangents: Tensor, directions: Tensor) -> Pair:
        """The derivatives of log ρ and of w, likewise."""
        crossed, kernel, at = self.crossed, self.crossed.nuisances.kernels[rung], self.problem.estimator.density_at

        def d_w(fold: Fold) -> Tensor:
            return fold.held.d_w(fold.w_head(kernel, tangents, directions))

        slopes = self._once(rung, lambda fold: fold.held.log_ratio_slope(kernel, at))
        return along(slopes, tangents[crossed.pool.fold >= 0]), crossed.joined(d_w)

    def routes(self, rung: int, tangents: Tensor, of_q: Pair | None, of_weights: Pair | None) -> Tensor:
        """Each row's share of ψ by each route, [routes, N, D]. Those whose derivatives are not given are zero."""
        slopes = {name: x[:, None] for name, x in self.slopes[rung].items()}
        tangents = tangents[self.crossed.pool.fold >= 0]
        found = dict.fromkeys(ROUTES, 0 * tangents[:, 0])
        if of_q is not None:
            # Beyond its reach the next value counts as part of the reward, and so is held fixed.
            found["q"] = slopes["v_next"] * self.problem.method.reach * following(of_q[0]) + slopes["q"] * of_q[1]
            found["direct"] = slopes["v"] * of_q[0]
            found["calibration"] = self.visits(rung)[:, None] * along(self.missed_slope, tangents)
        if of_weights is not None:
            found["kernel"], found["w"] = slopes["log_ratios"] * of_weights[0], slopes["w"] * of_weights[1]
        return torch.stack(list(found.values()))

    @torch.enable_grad()
    def coefficients(self, rung: int, parameters: int, by_q: bool, by_weights: bool) -> Pair:
        """The sum of ψ by each route, as coefficients [N, A, routes] on the pool's actions and [P, routes] on θ itself.

        The latter come from derivatives that a user gave.
        """
        rows, count = self.crossed.pool.rows, len(ROUTES)
        tangents = rows.weights.new_zeros(*rows.actions.shape, count, requires_grad=True)
        directions = rows.weights.new_zeros(parameters, count, requires_grad=True)
        of_q = self.of_q(tangents, directions) if by_q else None
        of_weights = self.of_weights(rung, tangents, directions) if by_weights else None
        total = self.routes(rung, tangents, of_q, of_weights).sum(1).trace()
        on_actions, on_parameters = torch.autograd.grad(total, [tangents, directions], materialize_grads=True)
        return on_actions, on_parameters

    def noise_of_the_fit(self, imbalance: Tensor) -> Tensor:
        """The part of ψ [N, D] from β's own error, if the gradient is `imbalance` [M, D] times β. It sums to zero."""
        calibration, terms = self.calibration, self.terms
        assert calibration is not None and terms.balanced is not None
        residuals = (
            self.shares.residuals
            + calibration.predicted
            + differences_times(terms.balanced, calibration.errors)
            - calibration.explained
        )
        shares = calibration.focus[:, None] * times(terms.balanced.logged, calibration.solver.T @ imbalance) * residuals
        return shares - terms.starts[:, None] * shares.sum(0) / terms.starts.sum()

    def moved_by_weights(self, rung: int, of_weights: Pair) -> Tensor:
        """The imbalance [M, D] that the weights' derivatives bring: −Ψᵀ dω."""
        basis, changes = self.terms.balanced, (self.weight_slopes[rung][..., None] * torch.stack(of_weights)).sum(0)
        assert basis is not None
        return times(basis.at_policy.T, (basis.carried[:, None] * changes).roll(1, 0)) - times(basis.logged.T, changes)

    @torch.enable_grad()
    def moved_by_actions(self, rung: int, tangents: Tensor) -> Tensor:
        """The imbalance [M, D] that the basis at the policy gains when its actions move."""
        assert self.calibration is not None
        probe, visits = torch.zeros_like(self.calibration.errors.T, requires_grad=True), self.visits(rung)
        total = probe.new_zeros(probe.shape[1], tangents.shape[2])
        for fold in self.crossed.folds:  # the slopes are linear in the probe, so their own gradient is the basis' slope
            slopes, index = self.basis_slopes(probe, fold)[0], fold.held.index
            for d, moves in enumerate((visits[self.crossed.places[index], None, None] * tangents[index]).unbind(-1)):
                total[:, d] += torch.autograd.grad(slopes, probe, moves, retain_graph=True)[0][0]
        return total
