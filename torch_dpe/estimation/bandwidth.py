"""Which bandwidths to try."""

from __future__ import annotations

import torch

from ..errors import InputError
from ..formulas.kernels import Kernel
from ..inference.scores import effective_size
from ..nuisances.density import Behavior
from ..policies.wrapping import Policy
from ..problem.problem import Problem
from ..problem.support import resolution
from ..settings import budgets, thresholds


def given(problem: Problem) -> Kernel | None:
    """The user's own bandwidth, if there is one."""
    if isinstance(asked := problem.options.bandwidth, str):
        return None
    actions = problem.rows.actions
    try:
        bandwidth = torch.as_tensor(asked, dtype=actions.dtype).to(actions.device).expand(actions.shape[1])
    except (RuntimeError, TypeError, ValueError):
        bandwidth = None
    if bandwidth is None or not (bandwidth.isfinite() & (bandwidth > 0)).all():
        raise InputError(
            f"bandwidth is {asked!r}. Give 'auto', one positive number, or one for each of the "
            f"{actions.shape[1]} action dimensions."
        )
    return problem.kernel(bandwidth.clone())


def candidates(problem: Problem, behavior: Behavior, policy: Policy) -> list[Kernel]:
    """From wide to narrow. A given bandwidth comes with its half, which shows its bias."""
    kernel = given(problem)
    kernels = _ladder(problem, behavior, policy) if kernel is None else [kernel, problem.kernel(kernel.bandwidth / 2)]
    if problem.estimator.weights == "none":
        return kernels[:1]
    # A narrow kernel's slope is mostly noise, and a shift's ρ comes from too few draws for one.
    return kernels[: budgets.WIDE_RUNGS] if problem.method.name == "mpg" or policy.shifts else kernels


def _ladder(problem: Problem, behavior: Behavior, policy: Policy) -> list[Kernel]:
    rows = problem.rows[problem.rows.usable]
    floor = resolution(rows.actions) / 2
    every = [
        problem.kernel(torch.maximum(x * behavior.noise, floor))
        for x in budgets.LADDERS[str(problem.options.bandwidth)]
    ]
    if policy.shifts:
        return every
    log_density = problem.pool.once((behavior, "density"), lambda: behavior.log_density(0, rows))
    actions, kernels = problem.support.clip(policy.act(rows.observations, rows.steps)), every[:2]
    for kernel in every[2:]:
        ratios = (kernel.log_prob(rows.actions, actions) - log_density).softmax(0)
        if effective_size(ratios) < thresholds.FEWEST_EFFECTIVE_ROWS or torch.equal(
            kernel.bandwidth, kernels[-1].bandwidth
        ):
            break
        kernels.append(kernel)
    return kernels
