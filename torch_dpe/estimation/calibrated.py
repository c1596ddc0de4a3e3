"""The calibration of the weights on one part of the logs, from all the folds' held-out rows together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..data.transitions import Transitions, following
from ..formulas import calibration
from ..formulas.scores import residual
from ..networks.tensors import chunked
from ..nuisances.balance import Balance
from ..problem.problem import Problem
from ..settings import budgets
from .balanced_rows import BalancedRows
from .row_scores import Adjustment, RowScorer


@dataclass(frozen=True)
class Forecast:
    """What the one-step model expects δ to be on each row, and its sum over the policy's roll-outs, by episode."""

    halves: Tensor  # [N, 2], from separate draws
    per_episode: Tensor  # [N], the same on all of a fold's rows

    @property
    def residuals(self) -> Tensor:
        return self.halves.mean(1)


class Calibration:
    """`weights` [N, H] are the paper's at each bandwidth, and `visits` [N] are w. The rows are those of the `views`."""

    def __init__(
        self,
        problem: Problem,
        balance: Balance,
        views: Sequence[RowScorer],
        weights: Tensor,
        visits: Tensor,
        forecast: Forecast | None = None,
    ) -> None:
        self.problem, self.balance, self.views, self.weights = problem, balance, views, weights
        self.rows = rows = Transitions.join([view.rows for view in views])
        self.starts, self.actions = self._joined("starts"), self._joined("actions")
        self.values = torch.cat([view.value.value for view in views])
        q = torch.cat([view.baseline.value for view in views])
        self.carried = problem.reach * rows.discounts
        self.residuals = self.raw = residual(rows.rewards, rows.discounts, following(self.values), q) * rows.usable

        logged = chunked(balance, rows.observations, rows.actions, rows.steps, self.actions, q, dtype=None)
        own = chunked(balance, rows.observations, self.actions, rows.steps, self.actions, self.values, dtype=None)
        self.basis = BalancedRows(logged.mul_(rows.usable[:, None]), own, self.carried)
        # The fit should be best where the policy goes, but no row is quite ignored.
        visits = visits.clamp(min=0) * rows.usable
        total, count = problem.workers.sum(visits.sum(), rows.usable.double().sum())
        self.focus = (visits * count / total.clamp(min=1e-300) + budgets.LEAST_FOCUS) * rows.usable

        self.trust, self.forecast = self.residuals.new_zeros(()), forecast
        if forecast is not None:
            # One more function to balance: the δ that the model foresees. It counts as far as the real δ follows it.
            # The product of the two halves measures its size without the noise of the draws.
            together = self.focus @ (forecast.residuals * self.residuals)
            together, alone = problem.workers.sum(together, self.focus @ forecast.halves.prod(1))
            self.trust = (together / alone.clamp(min=1e-300)).clamp(0, 1)
            self.residuals = self.residuals - self.trust * forecast.residuals * rows.usable
        self.offset = 0 * self.starts if forecast is None else self.trust * forecast.per_episode
        self._solve()

    def _joined(self, name: str) -> Tensor:
        return torch.cat([getattr(view, name) for view in self.views])

    def _sums(self, chosen: Tensor) -> list[Tensor]:
        (basis, at_policy, differences), weights = self.basis.of(chosen), self.weights[chosen]
        starts, residuals, instruments = self.starts[chosen], self.residuals[chosen], basis * self.focus[chosen, None]
        return [
            self.focus[chosen].sum(),
            instruments.T @ basis,
            instruments.T @ differences,
            instruments.T @ residuals[:, None],
            calibration.imbalance(starts, at_policy, differences, weights),
            starts @ self.values[chosen] + residuals @ weights,
            starts.sum(),
        ]

    def _solve(self) -> None:
        problem, count = self.problem, budgets.JACKKNIFE_GROUPS
        self.group = group = problem.unit.to(problem.device)[self.rows.episodes] % count
        by_group = zip(*(self._sums((group == g).nonzero()[:, 0]) for g in range(count)), strict=True)
        sums = problem.workers.sum(*map(torch.stack, by_group))
        present = (sums[-1] > 0) & (sums[-1] < sums[-1].sum())
        left_out = present & (present.sum() > 1)
        mass, gram, flow, projected, imbalance, total, episodes = (
            torch.cat([x.sum(0, True), x.sum(0, True) - x[left_out]]) for x in sums
        )

        stages = calibration.TwoStages.of(calibration.Moments(mass, gram, flow))
        self._errors, self._looser = (stages.errors(projected, x) for x in (budgets.RIDGE, budgets.RIDGE / 10))
        self._rest = imbalance, total, episodes
        self.solver = calibration.TwoStages(stages.normal[0], stages.first[0]).solver(budgets.RIDGE)
        self.error = self._errors[0, :, 0]  # β
        self.errors_without = self._errors[left_out.cumsum(0) * left_out, :, 0]  # [groups, M]: without each group
        self.multipliers = self.solver.T @ imbalance[0]  # λ, [M, H]
        self.estimates, self.episodes = self._estimates(self._errors), episodes[0]

    def _estimates(self, errors: Tensor) -> Tensor:
        """The value [H], from the β of all the rows and those that each leave one group out."""
        imbalance, total, episodes = self._rest
        found = (total + (errors * imbalance).sum(1)) / episodes[:, None]
        return calibration.jackknife(found) if len(found) > 1 else found[0]

    def ridge_gap(self, imbalance: Tensor) -> Tensor:
        """How far a looser ridge would move the gradient [D], whose directions bring this `imbalance` [M, D]."""
        change = self._looser[0, :, 0] - self.error
        return change @ self.problem.workers.sum(imbalance)[0] / self.episodes

    def gaps(self) -> dict[str, Tensor]:
        """How far the value [H] would move by another defensible choice."""
        gaps = {"ridge": self._estimates(self._looser) - self.estimates}
        if self.forecast is not None:
            # The weights alone give the foreseen δ another sum than the roll-outs do. The truth may lie with either.
            by_weights = self.trust * self.forecast.residuals * self.rows.usable @ self.calibrated
            gaps["model"] = self.problem.workers.sum(by_weights - self.starts @ self.offset)[0] / self.episodes / 2
        return gaps

    def moves(self, multipliers: Tensor) -> Tensor:
        """Z λ, [N, ·]."""
        return self.focus[:, None] * self.basis.times(multipliers)

    @cached_property
    def calibrated(self) -> Tensor:
        """ω, [N, H]."""
        return self.weights + self.moves(self.multipliers)

    @cached_property
    def remaining(self) -> Tensor:
        """δ [N], less what q's error on the basis explains."""
        return self.residuals - self.basis.differences_times(self.error[:, None])[:, 0]

    @cached_property
    def unseen(self) -> Tensor:
        """The same by the β that was fitted without the row, so that it is of its true size."""
        return self.residuals - self._left_out(self.basis.differences_times)

    def _left_out(self, times: Callable[[Tensor], Tensor]) -> Tensor:
        """Each row's functions `times` the β that was fitted without it, whose errors are of their true size."""
        return times(self.errors_without.T).gather(1, self.group[:, None])[:, 0]

    def shares(self) -> Tensor:
        """Each row's share of the score, [N, H]. Their spread over episodes takes in the error of β and of λ."""
        starts, values = self.starts[:, None], self.values + self._left_out(self.basis.at_policy_times)
        shares = starts * values[:, None] + self.calibrated * self.unseen[:, None]
        mean = self.problem.workers.sum(shares.sum(0))[0] / self.episodes
        return shares + starts * (self.estimates - mean + self.offset[:, None])

    def without_model(self, shares: Tensor) -> Tensor:
        """`shares` with the foreseen δ left to the weights. The roll-outs' sum does not say which start earned it."""
        if self.forecast is None:
            return shares
        foreseen = self.trust * self.forecast.residuals * self.rows.usable
        return shares + self.calibrated * foreseen[:, None] - (self.starts * self.offset)[:, None]

    def adjustments(self, rung: int) -> list[Adjustment]:
        """For each view, what turns the paper's weights and δ into the calibrated ones."""
        columns = (self.calibrated - self.weights)[:, rung], self.raw - self.remaining
        return [Adjustment(*parts) for parts in zip(*(self.split(x) for x in columns), strict=True)]

    def split(self, column: Tensor) -> tuple[Tensor, ...]:
        return column.split([len(view.rows) for view in self.views])
