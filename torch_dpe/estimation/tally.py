"""From the rows' shares, a part of the logs at a time, to a score for each independent unit."""

from __future__ import annotations

import torch
from torch import Tensor

from ..formulas.terms import Terms
from ..inference.ladder import Rung
from ..inference.scores import Scores
from ..nuisances.interface import Nuisances
from ..problem.problem import Problem


class Tally:
    def __init__(self, problem: Problem, nuisances: Nuisances) -> None:
        self.problem, self.kernels = problem, nuisances.kernels
        self.folds = problem.unit_folds * (len(nuisances.target.policies) == 1)  # different policies may well disagree
        self.sums: dict[str, Tensor] = {}

    def add(self, terms: Terms, total: Tensor, corrections: Tensor, gaps: dict[str, Tensor]) -> None:
        """The rows' shares of the score and of its correction, [N, H, D], and the part's own `gaps` [H, D]."""
        # Every worker has the first part, so only one of them counts it.
        counted = float(bool(self.sums) or self.problem.workers.rank == 0)
        found = {name: gap * terms.starts.sum() / self.problem.mass for name, gap in gaps.items()}
        for name, shares in (("total", total), ("corrections", corrections)):
            found[name] = shares.new_zeros(self.problem.data.num_episodes, *shares.shape[1:]).index_add_(
                0, terms.rows.episodes, shares
            )
        self.sums = {name: torch.add(self.sums.get(name, 0 * x), x, alpha=counted) for name, x in found.items()}

    def rungs(self) -> list[Rung]:
        problem = self.problem
        gaps = dict(zip(self.sums, problem.workers.sum(*self.sums.values()), strict=True))
        total, corrections = gaps.pop("total"), gaps.pop("corrections")
        return [
            Rung(
                kernel.bandwidth,
                Scores(problem.by_unit(total[:, i]), self.folds, {name: gap[i] for name, gap in gaps.items()}),
                problem.by_unit(corrections[:, i]),
            )
            for i, kernel in enumerate(self.kernels)
        ]
