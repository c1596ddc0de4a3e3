"""What `evaluate`, `compare` and `curve` share: from the user's policies to results that they can go on with."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ..data.codebook import names_of
from ..errors import InputError
from ..inference.records import Logs
from ..nuisances.learner import Learner
from ..policies.adapting import for_columns
from ..policies.describing import describe
from ..policies.origin import origin_of, row_hashes
from ..policies.wrapping import Policy
from ..problem.problem import Problem
from ..runtime.cores import side_by_side
from .progress import progress_bar
from .steps import Valued, estimate_value


def checked(problem: Problem, source: Any) -> Policy:
    """Any kind of policy, bound to the data's columns and tried on them."""
    origin, found = origin_of(source), problem.data.columns
    expected = origin.codebook["observation_names"] if origin and "observation_columns" in origin.codebook else None
    if expected and found and expected != found:
        raise InputError(
            f"The policy was trained on the columns {expected}, but these data have {found}. "
            "Load the table with like= set to the run's folder, or to the data that it was trained on."
        )
    return problem.policy(for_columns(source, names_of(problem.data)), shifts=True)


def valued(
    learner: Learner, policies: Sequence[Policy], logs: Sequence[Logs], verb: str, progress: bool | None
) -> Iterator[Valued]:
    """Each policy's result, with its record if there are `logs`. The nuisances are let go as soon as it is made."""
    problem = learner.problem
    with progress_bar(verb, 1 + len(policies), progress if problem.workers.rank == 0 else False) as advance:
        learner.prepare()
        advance()
        jobs = [partial(estimate_value, problem, learner, [policy], logs) for policy in policies]
        for policy, found in zip(policies, side_by_side(jobs, learner.parallel), strict=True):
            advance()
            warnings = found.result.warnings + _seen(problem, policy)
            yield replace(found, result=replace(found.result, warnings=warnings, _policy=describe(policy.function)))


def _seen(problem: Problem, policy: Policy) -> list[str]:
    if (origin := origin_of(policy.owner)) is None:
        return []
    rows = problem.rows[problem.rows.usable]
    if not (share := origin.share_seen(row_hashes(rows.observations, rows.actions, rows.rewards))):
        return []
    return [
        f"About {share:.0%} of these rows trained this policy, so its value is likely to be overstated. "
        "Use rows that it never saw, or the run's own verdict, which allows for that."
    ]
