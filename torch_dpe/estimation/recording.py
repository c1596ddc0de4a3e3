"""What a result keeps of the logs and of its scores."""

from __future__ import annotations

from dataclasses import fields, replace

import torch

from ..checks.summary import summarize
from ..data.codebook import names_of
from ..data.dataset import Dataset
from ..data.transitions import episode_weights
from ..inference.infer import Diagnosis
from ..inference.records import About, Logs, Record
from ..inference.scores import Scores
from ..problem.problem import Problem
from ..settings import thresholds
from .diagnostics import Sample, tails


def about(problem: Problem, data: Dataset, outcome: int = 0) -> About:
    """`data` are the user's, before a continuing log was cut into blocks."""
    given = {x.name: getattr(problem.options, x.name) for x in fields(problem.options)}
    changed = [x.name for x in fields(problem.options) if str(given[x.name]) != str(x.default)]
    options = {name: getattr(given[name], "__name__", str(given[name])) for name in changed}
    name = (data.metadata.get("reward_name", "reward"), *data.cost_names)[outcome]
    left_out = int((problem.fold < 0).sum())
    summary = problem.pool.once("summary", lambda: summarize(data))
    return About(summary, problem.estimand.in_words(), options, name, data.num_episodes - left_out)


def logs_of(problem: Problem, data: Dataset) -> list[Logs]:
    """For each outcome, on the pool's scored episodes."""
    rows, left, whole = problem.pool.scored, problem.estimand.remaining, problem.data
    first, episodes = rows.first, rows.episodes[rows.first].cpu()
    shared = Logs(
        about=about(problem, data),
        codebook=names_of(data),
        estimator=problem.estimator,
        calibrated=problem.method.calibrated,
        starts=rows.observations[first].cpu(),
        extras={name: x[episodes.numpy()] for name, x in whole.extras.items()},
        units=problem.unit[episodes],
        masses=rows.weights[first].cpu(),
        folds=problem.fold[episodes],
        returns=None,
        actions=rows.actions[first].cpu() if bool(first.all() and rows.usable.all()) else None,
        owners=(first.cumsum(0) - 1)[rows.usable].cpu(),
        span=float(left(torch.zeros(()))),
        spent=(left(rows.steps) - rows.discounts * left(rows.steps + 1))[rows.usable].cpu(),
        first_reward=0.0,
        share=len(episodes) / len(problem.episodes),
        continuing=problem.pool.starts_anywhere,
    )
    sums = rows.sums_to_go()[first].cpu() if float(tails(problem).mean()) <= thresholds.NEGLIGIBLE_TAIL else None
    columns = [whole.rewards, *(() if whole.costs is None else whole.costs.T)]
    means = [float((x[whole.offsets[:-1]] * episode_weights(whole)).mean()) for x in columns]
    return [
        replace(shared, about=about(problem, data, i), returns=None if sums is None else sums[:, i], first_reward=mean)
        for i, mean in enumerate(means)
    ]


def record_of(logs: Logs, sample: Sample, outcome: int, own: Scores, reliable: bool, diagnosis: Diagnosis) -> Record:
    rows, shares = sample.rows, sample.shares[:, outcome]
    scores = shares.new_zeros(len(logs.units)).index_add(0, rows.first.cumsum(0) - 1, shares)
    columns = (x[rows.usable].cpu() for x in (sample.weights, sample.residuals[:, outcome], sample.departures))
    weights, residuals, departures = columns
    moved = float(own.gaps.get("weighing", 0.0)) * logs.masses  # as the whole value was, toward the model's
    gaps = {name: x.cpu() for name, x in own.gaps.items()}
    leaving = diagnosis.leaving[rows.episodes[rows.first].cpu()]
    return Record(logs, scores.cpu() + moved, weights, residuals, departures, leaving, gaps, reliable)
