"""What a result keeps, so that it can be split into subgroups, tested for confounding and reported.

These are plain numbers on the CPU, for the pool's scored episodes. They hold no network, policy or data set.
But they are rows of the logs, so they stay in this process: a pickle of a result keeps only its `About`.
"""

from __future__ import annotations

from dataclasses import astuple, dataclass
from typing import Any

from torch import Tensor

from ..data.codebook import Codebook
from ..formulas.scores import Estimator


@dataclass(frozen=True)
class About:
    """The data and the question, for the report."""

    data: dict[str, Any]
    estimand: str
    options: dict[str, str]  # those that are not the defaults
    reward: str
    episodes: int  # that were scored


@dataclass(frozen=True, eq=False)
class Logs:
    """What no policy changes of one outcome, for E episodes with N usable rows. The results of one call share it."""

    about: About
    codebook: Codebook
    estimator: Estimator
    calibrated: bool
    starts: Tensor  # [E, S], the first observations
    extras: dict[str, Any]  # [E] each: a table's other columns
    units: Tensor  # [E], the independent unit of each
    masses: Tensor  # [E], how much each counts
    folds: Tensor  # [E]
    returns: Tensor | None  # [E], unless time limits cut them short
    actions: Tensor | None  # [E, A], if every episode is one step
    owners: Tensor  # [N], each row's place among the episodes
    span: float  # the discounted number of steps ahead of a start
    spent: Tensor  # [N], how much of that number each row uses up: 1, or all that is left where an episode ends early
    first_reward: float  # the mean over all the episodes, scored or not, as in a verdict
    share: float  # of all the scored episodes that these are
    continuing: bool  # whether every row is a start


@dataclass(frozen=True, eq=False)
class Record:
    """One policy's scores on those episodes."""

    logs: Logs
    scores: Tensor  # [E], each times its episode's mass
    weights: Tensor  # [N]: ω
    residuals: Tensor  # [N]: δ
    departures: Tensor  # [N, A]: a − τ(s), in standard deviations of the logs' exploration
    leaving: Tensor  # [E, 2]: each episode's part of the chance of leaving the logs, and of the starts
    gaps: dict[str, Tensor]
    reliable: bool  # but for leaving the logs

    def __reduce__(self) -> tuple[Any, ...]:
        return About, astuple(self.logs.about)

    def __deepcopy__(self, memo: Any) -> Record:
        return self  # which would otherwise go as a pickle does
