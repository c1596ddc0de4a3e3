"""What a result keeps, so that it can be split into subgroups, tested for confounding and reported.

These are plain numbers on the CPU, for the pool's scored episodes. They hold no network, policy or data set.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from ..checks.summary import summarize
from ..data.codebook import Codebook, names_of
from ..data.dataset import Dataset
from ..formulas.scores import Estimator
from ..problem.problem import Problem
from ..settings import thresholds
from .diagnostics import tails
from .evidence import Scores


@dataclass(frozen=True)
class About:
    """The data and the question, for the report."""

    data: dict[str, Any]
    estimand: str
    options: dict[str, str]  # those that are not the defaults
    reward: str
    episodes: int  # that were scored

    @staticmethod
    def of(problem: Problem, data: Dataset) -> About:
        given = {x.name: getattr(problem.options, x.name) for x in fields(problem.options)}
        changed = [x.name for x in fields(problem.options) if str(given[x.name]) != str(x.default)]
        options = {name: getattr(given[name], "__name__", str(given[name])) for name in changed}
        reward, left_out = data.metadata.get("reward_name", "reward"), int((problem.fold < 0).sum())
        return About(summarize(data), problem.estimand.in_words(), options, reward, data.num_episodes - left_out)


@dataclass(frozen=True, eq=False)
class Logs:
    """What no policy changes, for E episodes with N usable rows. The results of one call share it."""

    about: About
    codebook: Codebook
    estimator: Estimator
    starts: Tensor  # [E, S], the first observations
    extras: dict[str, Any]  # [E] each: a table's other columns
    units: Tensor  # [E], the independent unit of each
    returns: Tensor | None  # [E], unless time limits cut them short
    actions: Tensor | None  # [E, A], if every episode is one step
    owners: Tensor  # [N], each row's place among the episodes
    span: float  # the discounted number of steps ahead of a start
    spent: Tensor  # [N], how much of that number each row uses up: 1, or all that is left where an episode ends early
    first_reward: float  # the mean over all the episodes, scored or not, as in a verdict
    share: float  # of all the scored episodes that these are
    continuing: bool  # whether every row is a start

    @staticmethod
    def of(problem: Problem, data: Dataset) -> Logs:
        """`data` are the user's, before a continuing log was cut into blocks."""
        rows, (kept, owners), left = problem.rows, _layout(problem), problem.estimand.remaining
        first, usable = kept[rows.first[kept]], kept[rows.usable[kept]]
        whole = float(tails(problem).mean()) <= thresholds.NEGLIGIBLE_TAIL
        spent = left(rows.steps) - rows.discounts * left(rows.steps + 1)
        return Logs(
            about=About.of(problem, data),
            codebook=names_of(data),
            estimator=problem.estimator,
            starts=rows.observations[first].cpu(),
            extras={name: x[rows.episodes[first].cpu().numpy()] for name, x in problem.data.extras.items()},
            units=problem.unit.cpu()[rows.episodes[first].cpu()],
            returns=rows.returns_to_go()[first].cpu() if whole else None,
            actions=rows.actions[first].cpu() if bool(rows.first.all() and rows.usable.all()) else None,
            owners=owners[rows.usable[kept]].cpu(),
            span=float(left(torch.zeros(()))),
            spent=spent[usable].cpu(),
            first_reward=float(problem.data.rewards[problem.data.offsets[:-1]].double().mean()),
            share=len(first) / len(problem.episodes),
            continuing=problem.pool.starts_anywhere,
        )


@dataclass(frozen=True, eq=False)
class Record:
    """One policy's scores on those episodes, in R repeats of the cross-fitting."""

    logs: Logs
    scores: Tensor  # [R, E]
    folds: Tensor  # [R, E]
    weights: Tensor  # [R, N]: ω
    residuals: Tensor  # [R, N]: δ
    departures: Tensor  # [N, A]: a − τ(s), in standard deviations of the logs' exploration
    gaps: dict[str, Tensor]
    reliable: bool

    @staticmethod
    def of(
        logs: Logs, problems: Sequence[Problem], repeats: Sequence[Scores], gaps: dict[str, Tensor], reliable: bool
    ) -> Record:
        each = []
        # Where the logs outgrow the pool, each repeat has another one.
        for problem, scores in list(zip(problems, repeats, strict=True))[: 1 if logs.share < 1 else None]:
            rows, (kept, owners), nuisances = problem.rows, _layout(problem), scores.nuisances
            usable, shares = kept[rows.usable[kept]], scores.rows["shares"]
            columns = (
                shares.new_zeros(len(logs.units)).index_add(0, owners, shares[kept]),
                problem.pool.fold[kept[rows.first[kept]]],
                scores.rows["weights"][usable],
                scores.rows["residuals"][usable],
                ((problem.support.clip(rows.actions) - nuisances.actions) / nuisances.behavior.noise)[usable],
            )
            each.append([x.detach().cpu() for x in columns])
        totals, folds, weights, residuals, departures = map(torch.stack, zip(*each, strict=True))
        gaps = {name: gap.cpu() for name, gap in gaps.items()}
        return Record(logs, totals, folds, weights, residuals, departures[0].clone(), gaps, reliable)


def _layout(problem: Problem) -> tuple[Tensor, Tensor]:
    """The scored episodes' rows in an order that all repeats share, and each row's place among those episodes."""
    held = (problem.pool.fold >= 0).nonzero()[:, 0]
    episodes, order = problem.rows.episodes[held].sort(stable=True)
    return held[order], episodes.unique_consecutive(return_inverse=True)[1]
