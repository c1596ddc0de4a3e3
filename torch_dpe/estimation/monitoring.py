"""Held-out measurements of an MPGK objective, for watching a training run. They never steer it."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..data.transitions import following
from ..nuisances.ratio_network import flow_loss
from ..scores import ratio
from . import diagnostics
from .bandwidth import Choice, effective_size
from .objective import MPGK
from .sweeps import TERMS, sweep, term_gradients
from .values import summarise


def measure(objective: MPGK) -> tuple[dict[str, float], Tensor]:
    """Named scalars, and a sample of importance weights, for the policy of the last refit."""
    fit, study = objective.fit, objective.study
    kernel, logs = study.kernel(objective.bandwidth), study.pool.rows
    terms = term_gradients(fit, objective.linearisation, objective.shares.diag())
    gradient, sizes = terms.sum(0), terms.norm(dim=1)
    scalars = {"gradient/norm": gradient.norm(), "data/bandwidth": kernel.bandwidth.mean()}
    scalars |= {
        f"gradient/share_{term}": x for term, x in zip(TERMS, sizes / sizes.sum().clamp(min=1e-300), strict=True)
    }

    direction = (gradient / gradient.norm().clamp(min=1e-300))[:, None]
    rows = sweep(fit, [kernel], direction, beyond_pool=False)[0].rows
    carried, rho = fit.reach * logs.discounts, ratio(rows["log_ratio"])
    arrivals = study.starts(logs, fit.reach) + (carried * rho * rows["w"]).roll(1)
    d_arrivals = (carried * rho * (rows["d_w"] + rows["w"] * rows["d_log_ratio"])).roll(1)
    losses = {
        "q": rows["residuals"] ** 2,
        "d_q": (carried * following(rows["d_v"]) - rows["d_q"]) ** 2,
        "w": flow_loss(rows["w"], arrivals, logs.usable),
        "d_w": (d_arrivals - rows["d_w"]) ** 2,
    }
    if not study.uses_logged_propensities:
        losses["behavior"] = -torch.stack([study.log_density(k) for k in range(study.pool.folds)]).gather(
            0, study.pool.fold[None]
        )[0]
    scalars |= {f"held_out_loss/{name}": loss[logs.usable].mean() for name, loss in losses.items()}
    scalars["data/distance_from_logs"] = (
        diagnostics.distances(fit)[logs.usable].square().mean().sqrt() / fit.actions.shape[1] ** 0.5
    )

    whole = replace(fit, reach=1.0)
    lookahead = whole.lookahead()
    scores = sweep(whole, [kernel], lookahead=lookahead, beyond_pool=False)[0]
    estimate = summarise("mdr", Choice(whole, scores, lookahead, gradient.new_zeros(1), [scores]))
    low, high = estimate.interval()
    floats = {
        "value/estimate": estimate.value,
        "value/low": low,
        "value/high": high,
        "value/reliable": float(estimate.reliable),
        "data/effective_sample_size": effective_size(rows["weights"]),
    }
    return floats | {name: float(x) for name, x in scalars.items()}, estimate.weights
