"""Differences between policies, paired by episode."""

import math

import torch
from torch import Tensor

from .evidence import standard_error
from .results import Estimate


def difference(first: Estimate, first_scores: Tensor, second: Estimate, second_scores: Tensor) -> Estimate:
    same = torch.equal(first_scores, second_scores)
    return Estimate(
        value=first.value - second.value,
        stderr=float(standard_error(first_scores - second_scores)),
        systematic=0.0 if same else math.hypot(first.systematic, second.systematic),
        episodes=first.episodes,
        reliable=first.reliable and second.reliable,
    )
