"""`evaluate`: a policy's value, with an interval."""

from __future__ import annotations

from typing import Any, Unpack

import torch

from ..data.dataset import Dataset
from ..inference.results import Evaluation
from ..keywords import documented
from ..problem.options import Keywords, Options
from ..problem.problem import Problem
from .steps import estimate_value, learners_for


@documented(Options)
@torch.inference_mode(False)
def evaluate(policy: Any, data: Dataset, **options: Unpack[Keywords]) -> Evaluation:
    """Estimate the value of a deterministic policy from logged episodes."""
    problem = Problem.of(data, Options.of(options), policy)
    return estimate_value(learners_for(problem), problem.policy(policy)).result
