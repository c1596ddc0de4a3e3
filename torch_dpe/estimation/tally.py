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

    def add(self, terms: Terms, shares: dict[str, Tensor], gaps: dict[str, Tensor]) -> None:
        """The rows' `shares` [N, H, D] of the "total" score and a Rung's other parts, and their `gaps` [H, D]."""
        # Every worker has the first part, so only one of them counts it.
        counted = float(bool(self.sums) or self.problem.workers.rank == 0)
        found = {name: gap * terms.starts.sum() / self.problem.mass for name, gap in gaps.items()}
        for name, x in shares.items():
            found[name] = x.new_zeros(self.problem.data.num_episodes, *x.shape[1:])
            found[name].index_add_(0, terms.rows.episodes, x)
        self.sums = {name: torch.add(self.sums.get(name, 0 * x), x, alpha=counted) for name, x in found.items()}

    def rungs(self) -> list[Rung]:
        problem, rungs = self.problem, []
        sums = dict(zip(self.sums, problem.workers.sum(*self.sums.values()), strict=True))
        for i, kernel in enumerate(self.kernels):
            parts = {name: problem.by_unit(x[:, i]) for name, x in sums.items() if x.dim() == 3}
            gaps = {name: x[i] for name, x in sums.items() if name not in parts}
            rungs.append(Rung(kernel.bandwidth, Scores(parts.pop("total"), self.folds, gaps), **parts))
        return rungs
