"""The third step of an estimate: from the nuisances to plain tensors, each row's by the fold that never saw it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ..data.transitions import following
from ..formulas.terms import Audited, Balanced, Terms
from ..networks.tensors import chunked
from ..nuisances.balance import Balance
from ..nuisances.interface import Nuisances
from ..problem.pool import Pool
from ..problem.problem import Problem
from ..settings import budgets
from .folds import Fold


class CrossFit:
    """The folds on one part of the logs."""

    def __init__(self, problem: Problem, nuisances: Nuisances, pool: Pool) -> None:
        self.problem, self.nuisances, self.pool = problem, nuisances, pool
        self.folds = [Fold(problem, nuisances, pool, k) for k in pool.fold.unique().tolist() if k >= 0]
        self.places = (pool.fold >= 0).cumsum(0) - 1  # of the pool's rows among the scored ones

    def joined(self, column: Callable[[Fold], Tensor]) -> Tensor:
        """Each fold's `column` on its held-out rows, in the order of the pool's scored rows."""
        result = None
        for fold in self.folds:
            own = column(fold)
            result = own.new_empty(len(self.pool.scored), *own.shape[1:]) if result is None else result
            result.index_copy_(0, self.places[fold.held.index], own)
        assert result is not None
        return result

    @cached_property
    def balance(self) -> Balance:
        return Balance(self.pool, self.nuisances)


def row_terms(crossed: CrossFit) -> Terms:
    problem, kernels, rows, joined = crossed.problem, crossed.nuisances.kernels, crossed.pool.scored, crossed.joined
    estimator, starts = problem.estimator, problem.starts(rows)
    v = joined(lambda fold: fold.held.at(fold.held.q, "kernel", torch.float64))
    q = joined(lambda fold: fold.held.at(fold.held.q, estimator.q_at, torch.float64))
    log_ratios = joined(lambda fold: torch.stack([fold.held.log_ratio(x, estimator.density_at) for x in kernels], 1))
    w = joined(lambda fold: torch.stack([fold.w(x) for x in kernels], 1))
    balanced = _balanced(crossed) if problem.method.calibrated else None
    return Terms(
        rows, problem.estimand.gamma, starts, v, following(v), q, log_ratios, w, balanced, _audited(crossed, starts, q)
    )


def at_another_reach(crossed: CrossFit, terms: Terms) -> Terms:
    """The terms of these same nuisances and rows, with little to compute again."""
    problem, rows, kernels = crossed.problem, terms.rows, crossed.nuisances.kernels
    starts, w = problem.starts(rows), crossed.joined(lambda fold: torch.stack([fold.w(x) for x in kernels], 1))
    balanced = terms.balanced and replace(terms.balanced, carried=problem.method.reach * rows.discounts)
    return replace(
        terms, starts=starts, w=w, balanced=balanced, audited=_audited(crossed, starts, terms.q, terms.audited)
    )


def _balanced(crossed: CrossFit) -> Balanced:
    problem, rows, noise = crossed.problem, crossed.pool.scored, crossed.nuisances.behavior.noise

    def basis(at_policy: bool, fold: Fold) -> Tensor:
        held, own = fold.held, fold.held.rows
        center = problem.pool.warp.inverse(held.usual) if held.target.policy.shifts else held.actions
        columns = own.observations, held.actions if at_policy else problem.support.clip(own.actions), own.steps
        return chunked(partial(crossed.balance, fold.k), *columns, center, held.usual, dtype=None)

    # The ceiling on ρ rises as the kernel narrows, so that the narrow bandwidths still show any bias.
    narrowing = torch.stack([(noise / kernel.bandwidth).log().mean().exp() for kernel in crossed.nuisances.kernels])
    return Balanced(
        logged=crossed.joined(partial(basis, False)).mul_(rows.usable[:, None]),
        at_policy=crossed.joined(partial(basis, True)),
        carried=problem.method.reach * rows.discounts,
        ceilings=budgets.MOST_RATIO * narrowing.double().clamp(min=1) ** 2,
        groups=problem.unit.to(problem.device)[rows.episodes] % budgets.JACKKNIFE_GROUPS,
        neighbours=crossed.joined(
            lambda fold: crossed.places[fold.held.neighbours].where(fold.held.neighbours >= 0, -1)
        ),
    )


def _audited(crossed: CrossFit, starts: Tensor, q: Tensor, known: Audited | None = None) -> Audited | None:
    """For the default, and for `dm`, whose value is that of the model. The other estimators stay the paper's."""
    problem, audit, method = crossed.problem, crossed.nuisances.audit, crossed.problem.method
    if audit is None or not (method.calibrated or (method.name == "dm" and crossed.nuisances.q.learned)):
        return None
    if method.reach < 1 and not crossed.nuisances.imagined:  # no roll-outs would put back what the audit takes out
        return None
    rolled = audit.on_starts(audit.sums, crossed.pool, starts, problem.mass)
    if known is not None or not method.calibrated:
        return Audited(known.halves if known else q.new_zeros(*q.shape, 2), rolled)
    return Audited(
        crossed.joined(lambda fold: audit.backups(fold.k, fold.held.rows, fold.held.expected(audit.model)))
        - q[..., None],
        rolled,
    )
