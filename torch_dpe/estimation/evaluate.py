"""`evaluate`: a policy's value, with an interval."""

from __future__ import annotations

from typing import Any, Unpack

import torch

from ..data.dataset import Dataset
from ..inference.results import Evaluation
from ..nuisances.learner import Learner
from ..problem.options import Keywords, Options
from ..problem.problem import Problem
from ..runtime.cores import sharing_cores
from ..settings.keywords import documented
from .recording import logs_of
from .valuing import checked, valued


@documented(Options)
@torch.inference_mode(False)
@sharing_cores()
def evaluate(policy: Any, data: Dataset, *, progress: bool | None = None, **options: Unpack[Keywords]) -> Evaluation:
    """Estimate the value of a deterministic policy from logged episodes."""
    problem = Problem.of(data, Options.of(options), policy)
    policies = [checked(problem, policy)]
    (found,) = valued(Learner(problem), policies, logs_of(problem, data), "evaluating", progress)
    return found.result
