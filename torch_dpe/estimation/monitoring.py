"""Held-out measurements of an MPGK objective, for watching a training run."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..data.transitions import following
from ..formulas.scores import ratio
from ..formulas.terms import Terms
from ..inference.scores import effective_size
from ..nuisances.interface import Nuisances
from ..nuisances.learner import Learner
from ..policies import derivatives
from ..problem.problem import Problem
from .gradient import directions_for
from .linearised import ROUTES
from .logging_value import logging_value
from .psi import summed
from .solution import Solution
from .steps import Valued, value_from


@dataclass(frozen=True)
class Report:
    scalars: dict[str, float]
    valued: Valued


def value_of(problem: Problem, nuisances: Nuisances, known: Terms | None = None) -> Valued:
    """From the starts, whatever the gradient's reach, and with a brief look at the overlap."""
    method = replace(problem.method, name="mdr", reach=1.0, imagined=0.0)
    return value_from(replace(problem, method=method, effort=problem.effort.times(1 / 4)), [nuisances], (), known)


def report(problem: Problem, nuisances: Nuisances, solution: Solution, learner: Learner) -> Report:
    valued = value_of(problem, nuisances, solution.linearised[0].whole.at(solution.rung))
    value = valued.result
    logging = [float(x.mean) for x in logging_value(learner.problem, learner.settings)]
    scalars = {"value/reliable": float(value.reliable)}
    outcomes = {"value": value} | {f"cost_{name}": cost for name, cost in value.costs.items()}
    for (name, result), logged in zip(outcomes.items(), logging, strict=True):
        found = zip(("estimate", "low", "high", "logging"), (result.value, *result.interval(), logged), strict=True)
        scalars |= {f"{name}/{tag}": x for tag, x in found}
    return Report(
        scalars | {name: float(x) for name, x in _of_the_gradient(problem, nuisances, solution).items()}, valued
    )


def _of_the_gradient(problem: Problem, nuisances: Nuisances, solution: Solution) -> dict[str, Tensor | float]:
    linearised, rung, policy = solution.linearised[0], solution.rung, nuisances.target.policy
    terms, logs, crossed = linearised.terms, problem.rows, linearised.crossed
    w, rho, carried = terms.w[:, rung], ratio(terms.log_ratios[:, rung]), problem.method.reach * logs.discounts
    # The Poisson loss is least where w solves the flow equation, w = E[arrivals | s].
    arrivals = terms.starts + (carried * rho * w).roll(1)
    losses = {
        "q": (logs.rewards + logs.discounts * terms.v_next[:, 0] - terms.q[:, 0]) ** 2,
        "w": w - arrivals * w.clamp(min=1e-12).log(),
    }
    if not nuisances.behavior.logged:
        losses["behavior"] = -crossed.joined(lambda fold: fold.held.log_density)
    distances = (problem.support.clip(logs.actions) - solution.forces.actions[: len(logs)]) / nuisances.behavior.noise
    scalars: dict[str, Tensor | float] = {
        "data/bandwidth": nuisances.kernels[0].bandwidth.mean(),
        "data/distance_from_logs": distances[logs.usable].square().mean().sqrt(),
        "data/effective_sample_size": effective_size(linearised.shares.weights[:, rung]),
    }
    if policy.parameters():
        routes = torch.stack([summed(linearised, pulls) for pulls in solution.pulls]).sum(0) * solution.shares[0]
        sizes = routes.norm(dim=0) / routes.norm(dim=0).sum().clamp(min=1e-300)
        scalars |= {"gradient/norm": routes.sum(1).norm()} | {
            f"gradient/share_{x}": y for x, y in zip(ROUTES, sizes, strict=True)
        }
        along = directions_for(problem, policy)[:, :1]
        tangents = derivatives.jvp(policy, problem.support.clip, logs.observations, logs.steps, along)
        d_v, d_q, d_log_ratio, d_w = (
            x[:, 0] for x in (*linearised.of_q(tangents, along), *linearised.of_weights(rung, tangents, along))
        )
        losses |= {
            "d_q": (carried * following(d_v) - d_q) ** 2,
            "d_w": ((carried * rho * (d_w + w * d_log_ratio)).roll(1) - d_w) ** 2,
        }
    return scalars | {f"held_out_loss/{name}": loss[logs.usable].mean() for name, loss in losses.items()}
