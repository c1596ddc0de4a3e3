"""`compare`: several policies on the same episodes, against each other and against the logging policy."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack

import torch
from torch import Tensor

from ..data.dataset import Dataset
from ..errors import InputError
from ..inference.differences import difference
from ..inference.results import LOGGING, Comparison, Estimate
from ..keywords import documented
from ..nuisances.learner import Learner
from ..problem.options import Keywords, Options
from ..problem.problem import Problem
from .logging_value import logging_value
from .steps import estimate_value


@documented(Options)
@torch.inference_mode(False)
def compare(policies: Mapping[str, Any], data: Dataset, **options: Unpack[Keywords]) -> Comparison:
    """Rank named policies, with paired differences.

    The folds, the behaviour density and the one-step model are fitted once for all of them.
    """
    if not isinstance(policies, Mapping) or not policies:
        raise InputError('compare needs named policies. Pass a dict such as {"a": policy_a, "b": policy_b}.')
    if LOGGING in policies:
        raise InputError(f"The name {LOGGING!r} stands for the policy that made the logs. Give yours another name.")
    problem = Problem.of(data, Options.of(options), next(iter(policies.values())))
    learner = Learner(problem)
    wrapped = {name: problem.policy(policy) for name, policy in policies.items()}
    results = {name: estimate_value(problem, learner, policy) for name, policy in wrapped.items()}
    everyone: dict[str, tuple[Estimate, Tensor]] = {**results, LOGGING: logging_value(problem, learner.settings)}

    differences = {(a, b): difference(*everyone[a], *everyone[b]) for a in everyone for b in everyone}
    return Comparison({name: result for name, (result, _) in results.items()}, everyone[LOGGING][0], differences)
