"""`compare`: several policies on the same episodes, against each other and against the logging policy."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack

import torch

from ..data.dataset import Dataset
from ..errors import InputError
from ..inference.differences import paired
from ..inference.estimates import LOGGING
from ..inference.results import Comparison
from ..nuisances.learner import Learner
from ..problem.options import Keywords, Options
from ..problem.problem import Problem
from ..runtime.cores import sharing_cores
from ..settings.keywords import documented
from .logging_value import logging_value
from .recording import logs_of
from .valuing import checked, valued


@documented(Options)
@torch.inference_mode(False)
@sharing_cores()
def compare(
    policies: Mapping[str, Any], data: Dataset, *, progress: bool | None = None, **options: Unpack[Keywords]
) -> Comparison:
    """Rank named policies, with paired differences.

    The folds, the behaviour density and the one-step model are fitted once for all of them.
    """
    if not isinstance(policies, Mapping) or not policies:
        raise InputError('compare needs named policies. Pass a dict such as {"a": policy_a, "b": policy_b}.')
    if LOGGING in policies:
        raise InputError(f"The name {LOGGING!r} stands for the policy that made the logs. Give yours another name.")
    problem = Problem.of(data, Options.of(options), next(iter(policies.values())))
    wrapped = [checked(problem, policy) for policy in policies.values()]
    learner = Learner(problem)
    found = valued(learner, wrapped, logs_of(problem, data), "comparing", progress)
    results = {name: (x.result, x.scores) for name, x in zip(policies, found, strict=True)}
    return paired(Comparison, results, logging_value(problem, learner.settings))
