"""`compare`: several policies on the same episodes, against each other and against the logging policy."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..data.dataset import Dataset
from ..errors import InputError
from ..nuisances.q_network import STEPS_PER_TARGET
from . import diagnostics
from .bandwidth import standard_error
from .options import Options
from .results import LOGGING, Comparison, Estimate
from .study import Study
from .sweeps import sweep
from .values import appraise

_NEGLIGIBLE_TAIL = 1e-3


@torch.inference_mode(False)
def compare(policies: Mapping[str, Any], data: Dataset, **options: Any) -> Comparison:
    """Rank named policies, with paired differences. The options are those of `evaluate`.

    The folds, the behaviour density and the one-step model are fitted once for all of them.
    """
    if not isinstance(policies, Mapping) or not policies:
        raise InputError('compare needs named policies. Pass a dict such as {"a": policy_a, "b": policy_b}.')
    if LOGGING in policies:
        raise InputError(f"The name {LOGGING!r} stands for the policy that made the logs. Give yours another name.")
    study = Study(data, Options.of(options), next(iter(policies.values())))
    wrapped = {name: study.policy(policy) for name, policy in policies.items()}
    results = {name: appraise(study, policy) for name, policy in wrapped.items()}
    everyone: dict[str, tuple[Estimate, Tensor]] = {**results, LOGGING: _logging_value(study)}

    def difference(first: Estimate, first_scores: Tensor, second: Estimate, second_scores: Tensor) -> Estimate:
        same = torch.equal(first_scores, second_scores)
        return Estimate(
            value=first.value - second.value,
            stderr=float(standard_error(first_scores - second_scores)),
            systematic=0.0 if same else math.hypot(first.systematic, second.systematic),
            episodes=first.episodes,
            reliable=first.reliable and second.reliable,
        )

    differences = {(a, b): difference(*everyone[a], *everyone[b]) for a in everyone for b in everyone}
    return Comparison({name: result for name, (result, _) in results.items()}, everyone[LOGGING][0], differences)


def _logging_value(study: Study) -> tuple[Estimate, Tensor]:
    """The mean logged return. Where time limits cut it short, a fitted value function finishes it."""
    if (tail := float(diagnostics.tails(study).mean())) > _NEGLIGIBLE_TAIL:
        # With the actions blanked out, q is the logging policy's own value function and every ρ is one.
        data, blank = study.data, study.data.rewards.new_zeros(()).expand(len(study.data), 1)
        chain = replace(data, actions=blank, log_probs=blank[:, 0] - math.log(2 * math.pi) / 2, action_bounds=None)
        # A target carries values back by one step. Enough of them make what is left of the tail negligible.
        span = float(study.estimand.remaining(torch.zeros(())))
        steps = min(max(600, int(STEPS_PER_TARGET * span * math.log(tail / _NEGLIGIBLE_TAIL))), 20_000)
        options = replace(
            study.options,
            estimator="cdrk",
            smoothing=0.0,
            bandwidth=1.0,
            kernel="gaussian",
            behavior=None,
            nuisances=replace(study.settings, model=False, steps=study.settings.steps or steps),
            device=study.device,
        )
        return _finish_returns(Study(chain, options))
    scores = torch.zeros(study.data.num_episodes, dtype=torch.float64, device=study.device)
    for rows in map(study.rows, study.parts):
        scores[rows.episodes[rows.first]] = rows.returns_to_go()[rows.first]
    return _estimate(scores, 0.0), scores


def _finish_returns(study: Study) -> tuple[Estimate, Tensor]:
    """With unit weights the cumulative score telescopes to the logged return plus γ^T v(s_T)."""
    policy, kernel = study.policy(lambda s: s.new_zeros(len(s), 1)), study.kernel(study.pool.rows.actions.new_ones(1))
    fit = study.fit(policy, study.options.resolve(gradient=False)[1], kernel)
    result = sweep(fit, [kernel])[0]
    # The fitted tail carries the same episodes' noise again, and its errors show against the logged returns.
    scores, tail = result.scores[:, 0], min(float(diagnostics.tails(study).mean()), 0.999)
    noise = standard_error(scores) * ((1 - tail) ** -2 - 1) ** 0.5
    misfit = result.corrections.mean() * tail / (1 - tail)
    return _estimate(scores, math.hypot(noise, misfit, diagnostics.disagreement(result))), scores


def _estimate(scores: Tensor, systematic: float) -> Estimate:
    stderr = float(standard_error(scores))
    return Estimate(value=float(scores.mean()), stderr=stderr, systematic=systematic, episodes=len(scores))
