"""`gradient`: the derivative of a policy's value in its parameters, with standard errors."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor

from ..data.dataset import Dataset
from ..errors import InputError
from ..inference.infer import infer_gradient
from ..inference.ladder import choose, with_bias
from ..inference.results import Gradient
from ..networks.sampling import seeded
from ..nuisances.learner import Learner
from ..policies import derivatives
from ..policies.wrapping import Policy
from ..problem.options import Keywords, Options
from ..problem.problem import Problem
from ..runtime.cores import sharing_cores
from ..settings import budgets
from ..settings.keywords import documented
from . import bandwidth
from .diagnostics import diagnose
from .psi import slopes_of
from .pulls import shares_of


@documented(Options)
@torch.inference_mode(False)
@sharing_cores()
def gradient(
    policy: Any, data: Dataset, *, directions: Any = None, correction: float | str = "auto", **options: Unpack[Keywords]
) -> Gradient:
    """Estimate the gradient of a deterministic policy's value in its parameters."""
    problem = Problem.of(data, Options.of(options), policy, gradient=True)
    learner, wrapped = Learner(problem), problem.policy(policy)
    own, asked = directions_for(problem, wrapped), directions_for(problem, wrapped, directions)
    fixed, kernels = fixed_correction(problem, correction), bandwidth.candidates(problem, learner.prepare(), wrapped)
    # The bandwidth and the correction's share are settled along the usual directions, whichever are asked for.
    both = own if directions is None else torch.cat([own, asked], 1)
    ladder = [x for fit in learner.fit(problem, [wrapped], kernels) for x in slopes_of(problem, fit, both)]
    usual, shown = slice(own.shape[1]), slice(-asked.shape[1], None)
    at = choose([x.rung.column(usual) for x in ladder], problem.options.bandwidth)
    found, shares = ladder[at], ladder[at].shares(usual, fixed)
    # What is left out is in the interval, unless it was left out as the kernel's noise.
    dropped = 1 - shares if fixed is not None else 1 - shares_of(1.0, float(shares[-1])).to(shares)
    flat, dropped = found.by_route @ shares, found.by_route @ dropped
    scores = with_bias([x.rung.column(shown) for x in ladder], at)
    total = scores.total - (1 - shares[1]) * found.rung.corrections[:, shown]
    scores = replace(scores, total=total, gaps=scores.gaps | {"shrinkage": dropped @ asked})
    diagnosis, like = diagnose(problem, found.sample), wrapped.parameters()[0]
    return infer_gradient(
        flat.to(like), asked, scores, found.rung.bandwidth, diagnosis, problem.method.name, float(shares[-1])
    )


def fixed_correction(problem: Problem, correction: float | str) -> float | None:
    """The share of the correction to keep, or None if its measured signal-to-noise ratio is to decide.

    "auto" leaves the paper's estimators, and any with a given bandwidth, as they are.
    """
    if correction == "auto":
        return None if problem.method.calibrated and bandwidth.given(problem) is None else 1.0
    if not (isinstance(correction, int | float) and 0 <= correction <= 1):
        raise InputError(f"correction is {correction!r}. Give 'auto' or a number from 0 to 1.")
    return float(correction)


def directions_for(problem: Problem, policy: Policy, directions: Any = None) -> Tensor:
    """Directions in the policy's parameters, as columns [P, D]."""
    size = derivatives.size(policy)
    if directions is None and size <= budgets.SMALL_ACTOR:
        directions = torch.eye(size)
    elif directions is None:
        directions = torch.randn(budgets.RANDOM_DIRECTIONS, size, generator=seeded(problem.options.seed, "directions"))
        directions /= directions.norm(dim=1, keepdim=True)
    directions = torch.atleast_2d(torch.as_tensor(directions, dtype=torch.float64)).detach()
    if directions.dim() != 2 or directions.shape[1] != size or not directions.isfinite().all():
        raise InputError(
            f"directions has shape {list(directions.shape)}. Give finite rows [D, {size}], one entry a parameter."
        )
    return directions.T.to(problem.device)
