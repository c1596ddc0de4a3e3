"""`gradient`: the derivative of a policy's value in its parameters, with standard errors."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor

from ..data.dataset import Dataset
from ..errors import InputError
from ..inference.infer import infer_gradient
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
from .coefficients import linearise, measured_shares, term_gradients, term_shares
from .episode_scores import episode_scores
from .steps import gradient_evidence


@documented(Options)
@torch.inference_mode(False)
@sharing_cores()
def gradient(
    policy: Any, data: Dataset, *, directions: Any = None, correction: float | str = "auto", **options: Unpack[Keywords]
) -> Gradient:
    """Estimate the gradient of a deterministic policy's value in its parameters."""
    problem = Problem.of(data, Options.of(options), policy, gradient=True)
    learner = Learner(problem)
    wrapped = problem.policy(policy)
    own, asked = directions_for(problem, wrapped), directions_for(problem, wrapped, directions)
    kept = fixed_correction(problem, correction)
    # The bandwidth and the correction's share are settled along the usual directions, whichever are asked for.
    evidence = gradient_evidence(problem, learner, wrapped, own)
    nuisances = replace(evidence.scores.nuisances, kernels=[evidence.scores.kernel])
    linearisation = linearise(problem, nuisances)
    shares = measured_shares(evidence.scores, linearisation) if kept is None else term_shares(kept)
    if directions is not None:
        fits = {id(x.nuisances): x.nuisances for x in evidence.tried}.values()
        ladder = [scores for fit in fits for scores in episode_scores(problem, fit, asked)]
        evidence = bandwidth.at_rung([ladder], [x is evidence.scores for x in evidence.tried].index(True))[0]
    if problem.estimator.calibrated:
        evidence = replace(evidence, bias=bandwidth.halving_bias(evidence))
    flat, whole = term_gradients(problem, wrapped, linearisation, torch.stack([shares, term_shares(1.0)]))
    dropped = (whole - flat) @ asked
    return infer_gradient(problem, evidence, flat.to(wrapped.parameters()[0]), asked, float(shares[-1]), dropped)


def fixed_correction(problem: Problem, correction: float | str) -> float | None:
    """The share of the correction to keep, or None if its measured signal-to-noise ratio is to decide.

    "auto" leaves the paper's estimators, and any with a given bandwidth, as they are.
    """
    if correction == "auto":
        return None if problem.name == "mpg" and bandwidth.given(problem) is None else 1.0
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
