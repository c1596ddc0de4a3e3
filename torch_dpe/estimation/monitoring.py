"""Held-out measurements of an MPGK objective, for watching a training run. They never steer it."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from ..data.transitions import following
from ..formulas.scores import ratio
from ..inference import diagnostics
from ..inference.evidence import Evidence, effective_size
from ..inference.infer import infer_value
from ..inference.results import Evaluation
from ..nuisances.interface import Nuisances
from ..nuisances.w import flow_loss
from ..problem.problem import Problem
from ..runtime.cores import meanwhile
from .coefficients import TERMS, term_gradients
from .episode_scores import episode_scores
from .gradient import directions_for
from .mpgk import MPGK
from .steps import with_foresight


def refit_and_measure(objective: MPGK, policy: Any) -> tuple[dict[str, float], Tensor]:
    """Refit, and give named scalars and a sample of importance weights. The value is found beside the gradient."""
    with ExitStack() as stack:
        with objective._refitting(policy):
            job = partial(_value, objective.part, objective.fit)
            value = stack.enter_context(meanwhile(job, objective.learner.parallel))
        scalars, estimate = _scalars(objective), value()
    return _of_the_value(estimate) | scalars, estimate.weights


def _value(problem: Problem, nuisances: Nuisances) -> Evaluation:
    whole = replace(problem, name="mdr", reach=1.0)
    scores = episode_scores(whole, with_foresight(whole, nuisances))[0]
    return infer_value(whole, [Evidence(scores, scores.total.new_zeros(1), [scores])])


def _of_the_value(estimate: Evaluation) -> dict[str, float]:
    low, high = estimate.interval()
    return {
        "value/estimate": estimate.value,
        "value/low": low,
        "value/high": high,
        "value/reliable": float(estimate.reliable),
    }


def _scalars(objective: MPGK) -> dict[str, float]:
    problem, nuisances = objective.part, objective.fit
    kernel, logs = problem.kernel(objective.bandwidth), problem.rows
    terms = term_gradients(problem, nuisances.target.policy, objective.linearisation, objective.shares.diag())
    gradient, sizes = terms.sum(0), terms.norm(dim=1)
    scalars = {"gradient/norm": gradient.norm(), "data/bandwidth": kernel.bandwidth.mean()}
    scalars |= {
        f"gradient/share_{term}": x for term, x in zip(TERMS, sizes / sizes.sum().clamp(min=1e-300), strict=True)
    }

    along = directions_for(problem, nuisances.target.policy)[:, :1]
    rows = (objective.scores or episode_scores(problem, nuisances, along)[0]).rows
    carried, rho = problem.reach * logs.discounts, ratio(rows["log_ratio"])
    arrivals = problem.starts(logs) + (carried * rho * rows["w"]).roll(1)
    d_arrivals = (carried * rho * (rows["d_w"] + rows["w"] * rows["d_log_ratio"])).roll(1)
    losses = {
        "q": rows["residuals"] ** 2,
        "d_q": (carried * following(rows["d_v"]) - rows["d_q"]) ** 2,
        "w": flow_loss(rows["w"], arrivals, logs.usable),
        "d_w": (d_arrivals - rows["d_w"]) ** 2,
    }
    if not nuisances.behavior.logged:
        losses["behavior"] = -nuisances.behavior.on_pool.gather(0, problem.pool.fold[None])[0]
    scalars |= {f"held_out_loss/{name}": loss[logs.usable].mean() for name, loss in losses.items()}
    distances = diagnostics.distances(problem, nuisances)[logs.usable]
    scalars["data/distance_from_logs"] = (distances.square().mean() / nuisances.actions.shape[1]).sqrt()

    size = {"data/effective_sample_size": effective_size(rows["weights"])}
    return size | {name: float(x) for name, x in scalars.items()}
