"""`compare`: several policies on the same episodes, against each other and against the logging policy."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack

import torch

from ..data.dataset import Dataset
from ..errors import InputError
from ..inference.differences import paired
from ..inference.results import LOGGING, Comparison
from ..keywords import documented
from ..problem.options import Keywords, Options
from ..problem.problem import Problem
from .logging_value import logging_value
from .steps import estimate_values, learners_for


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
    wrapped = {name: problem.policy(policy) for name, policy in policies.items()}
    learners = learners_for(problem)
    values = estimate_values(learners, list(wrapped.values()))
    results = {name: (x.result, x.errors) for name, x in zip(wrapped, values, strict=True)}
    return paired(results, logging_value(problem, learners[0].settings))
