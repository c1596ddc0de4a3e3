"""How strong a confounder each observed column would be, if it had been left out of the logs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..data.decoding import columns_of, find_column
from ..errors import InputError
from ..networks.tensors import spread
from ..settings import budgets
from .records import Logs

Benchmarks = str | Sequence[str | Sequence[str]] | None  # columns, or lists of columns to leave out together

_KNOTS = (0.25, 0.5, 0.75)  # quantiles
_SMALLEST = 0.02  # of a residual's spread, so that an exact fit has a logarithm
_ROWS_PER_TERM = 10  # with fewer, the regressions are only linear


def strengths(logs: Logs, wanted: Benchmarks) -> dict[str, tuple[float, float]]:
    """Each benchmark's (cf_y, cf_d), from additive regressions. With several actions, cf_d is the largest."""
    assert logs.actions is not None and logs.returns is not None
    columns = columns_of(logs.codebook)
    sets = {column.name: [column] for column in columns} if wanted is None else {}
    for names in [wanted] if isinstance(wanted, str) else wanted or []:
        if not (chosen := [find_column(name, columns) for name in ([names] if isinstance(names, str) else names)]):
            raise InputError("A benchmark is empty. Give a column's name, or a list of names to leave out together.")
        sets[" + ".join(column.name for column in chosen)] = chosen
    if not sets:
        return {}
    stride = -(-len(logs.starts) // budgets.BENCHMARK_ROWS)
    states, actions, rewards = (x[::stride].double() for x in (logs.starts, logs.actions, logs.returns[:, None]))
    terms, sources = hinged(torch.cat([states, actions], 1))
    blocks = {
        name: torch.stack([(x.span.start <= sources) & (sources < x.span.stop) for x in chosen]).any(0)
        for name, chosen in sets.items()
    }
    of_states = sources < states.shape[1]
    outcome, _ = gains(terms, rewards, blocks)
    action = _on_weights(terms[:, of_states], actions, {name: block[of_states] for name, block in blocks.items()})
    return {name: (float(outcome[name].clamp(0, 1)), float(action[name].max().clamp(0, 1))) for name in sets}


def _on_weights(terms: Tensor, actions: Tensor, blocks: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """How much each block adds to the weights' variance [A], by moving the actions' mean and their spread.

    A weight is one over a density. So a factor e^u on the spread multiplies that variance by E e^u · E e^−u, which
    is about exp(var u).
    """
    of_mean, residuals = gains(terms, actions, blocks)
    sizes = (residuals.abs() / spread(residuals) + _SMALLEST).log()
    of_spread, noise = gains(terms, sizes, blocks)
    return {x: (1 + of_mean[x]) * (of_spread[x].clamp(min=0) * noise.var(0)).exp() - 1 for x in blocks}


def hinged(x: Tensor) -> tuple[Tensor, Tensor]:
    """Piecewise linear terms in each column of x [N, I], and the column that each term comes from."""
    x = (x - x.mean(0)) / spread(x)
    curved = [at for at, column in enumerate(x.T) if len(column.unique()) > 2]
    if len(x) < _ROWS_PER_TERM * (x.shape[1] + len(_KNOTS) * len(curved)):
        curved = []
    hinges = [(x[:, curved] - x.quantile(knot, dim=0)[curved]).relu() for knot in _KNOTS]
    return torch.cat([x, *hinges], 1), torch.tensor([*range(x.shape[1]), *curved * len(_KNOTS)])


def gains(terms: Tensor, targets: Tensor, blocks: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], Tensor]:
    """How much the residual variance of `targets` [N, T] grows without each block of `terms`; and the residuals.

    That is the share of the residual variance which one more column, as strong as the block, would explain.
    """
    terms, targets = terms - terms.mean(0), targets - targets.mean(0)
    scales, axes = torch.linalg.eigh(terms.T @ terms)
    real = scales > 1e-10 * scales[-1]  # one-hot columns, and the hinges of a few values, repeat each other
    inverse, idle = (axes[:, real] / scales[real]) @ axes[:, real].T, axes[:, ~real]
    coefficients, freedom = inverse @ (terms.T @ targets), max(len(terms) - 1 - int(real.sum()), 1)
    residuals = targets - terms @ coefficients
    squares = residuals.square().sum(0)
    found = {}
    for name, block in blocks.items():
        # Wald's form needs no second fit. It tests those combinations of the block that no other terms can replace.
        overlaps, directions = torch.linalg.eigh(idle[block] @ idle[block].T)
        own = directions[:, overlaps < 1e-10]
        effects = own.T @ coefficients[block]
        lost = (effects * torch.linalg.solve(own.T @ inverse[block][:, block] @ own, effects)).sum(0)
        without = (squares + lost) / (freedom + own.shape[1])
        found[name] = without / (squares / freedom).clamp(min=1e-300) - 1
    return found, residuals
