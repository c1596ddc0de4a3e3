"""`predict`: a policy's actions for the rows of a new table."""

from __future__ import annotations

import os
import warnings
from typing import Any

import torch
from torch import Tensor

from ..data.codebook import kept_codebook
from ..errors import InputError, require
from ..estimation.overlap import far
from ..loading.load import load
from ..loading.unlabelled import NewRows, read_new_rows
from ..networks.tensors import spread
from ..policies.adapting import for_columns, needs_columns
from ..policies.origin import Origin, origin_of
from ..policies.shifts import CANNOT_ACT, Shift
from ..policies.wrapping import CHUNK, Policy
from ..settings import thresholds
from .restricted import Restricted
from .run import Run
from .saving import UNKEPT, read_policy

UNLIKE = "unlike_logs"
_UNVOUCHED = (
    "The run's verdict on this policy is {!r}, so nothing vouches for these actions. "
    "Take the run's safe policy, with safe=True or --safe."
)
_MAY_BREAK = (
    "No policy of this run was shown to keep its limits, so the safe policy is only the start or the baseline, and "
    "these actions may break them. Loosen the limits, or log more near the actions that would keep them."
)


@torch.inference_mode(False)
def predict(
    run: Any,
    table: Any,
    *,
    safe: bool = False,
    like: Any = None,
    keep: str | list[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
) -> Any:
    """A DataFrame of each row's actions, under their own names, and `unlike_logs`, which marks rows to be wary of.

    Args:
        run: A Run, its folder, its policy or an export of it; with `like`, any policy.
        table: A DataFrame or anything else that `load` reads. It needs only the observations' columns.
        safe: Take the run's safe policy. It draws a warning if it may break a limit, and any other unless "better".
        like: The data that set the encoding, for a policy that does not remember them.
        keep: Columns of the table to put before the actions, such as an id.
        encoding, decimal, date_format: Settle what a text file leaves open. The default is as the logs were read.
    """
    pandas = require("pandas", "tables")
    if isinstance(source := _policy(run, safe), Shift):
        raise InputError(CANNOT_ACT)
    origin = _origin(source, like)
    book, kept = origin.codebook, [keep] if isinstance(keep, str) else list(keep or [])
    names = [*kept, *book["action_names"], UNLIKE]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"The result would have two columns named {twice!r}. Leave it out of keep=, or rename it.")
    rows = read_new_rows(table, book, kept, encoding=encoding, decimal=decimal, date_format=date_format)
    if isinstance(source, Restricted):
        source.check_blanks(rows.observations, book)
        source.check_rules(rows.observations, "the table")
    actions = _actions(Policy(for_columns(source, book), len(book["action_names"])), rows, book["action_bounds"])
    marks = unlike(rows.observations, origin)
    if "action_ranges" in book:
        marks |= _outside(actions.detach().cpu(), book["action_ranges"])
    if (verdict := book.get("verdict", "better")) != "better":
        warnings.warn(_MAY_BREAK if verdict == UNKEPT else _UNVOUCHED.format(verdict), stacklevel=3)
    columns = [*rows.kept, *actions.numpy(force=True).T, marks.numpy()]
    return pandas.DataFrame(dict(zip(names, columns, strict=True)), index=rows.index)


def unlike(observations: Tensor, origin: Origin) -> Tensor:
    """Which rows have a value beyond the logged range, or a mix of values that is far from every logged row."""
    outside = _outside(observations, origin.codebook["observation_ranges"])
    if origin.states is None or not len(observations):
        return outside
    halves = [observations.new_tensor(x) for x in origin.states]
    center, scale = torch.cat(halves).mean(0), spread(torch.cat(halves))
    reference, usual, probes = ((x - center) / scale for x in (*halves, observations))
    return outside | torch.cat([far(reference, usual, chunk) for chunk in probes.split(CHUNK)])


def _outside(values: Tensor, ranges: list[list[float]]) -> Tensor:
    low, high = values.new_tensor(ranges)
    margin = thresholds.BEYOND_LOGGED_RANGE * (high - low) + 1e-6 * high.abs()
    return ((values < low - margin) | (values > high + margin)).any(1)


def _policy(run: Any, safe: bool) -> Any:
    if isinstance(run, Run):
        return run.safe_policy if safe else run.policy
    if isinstance(run, str | os.PathLike):
        return read_policy(run, safe)
    if safe:
        raise InputError("safe= picks a run's safe policy, but this is a policy already. Give the Run or its folder.")
    return run


def _origin(policy: Any, like: Any) -> Origin:
    own = origin_of(policy)
    if like is None and own is None:
        older = "" if needs_columns(policy) else " A run of an earlier torch_dpe did not keep that."
        raise InputError(
            f"This policy needs its data, to know how the table is encoded.{older} "
            "Give like= the Dataset that it is for, or --like that data set's saved file."
        )
    if like is None:
        assert own is not None
        return own
    book = kept_codebook(like)
    # An export's verdict is on that policy, and not on this one.
    given = Origin.of(load(like)) if book is None else Origin({k: x for k, x in book.items() if k != "verdict"})
    names = given.codebook["observation_names"]
    expected = own.codebook["observation_names"] if own else getattr(policy, "columns", None)
    if isinstance(expected, list) and expected != names:
        raise InputError(f"The policy was trained on the columns {expected}, but like= has {names}. Give its own data.")
    return own or given


def _actions(policy: Policy, rows: NewRows, bounds: list[list[float | None]] | None) -> Tensor:
    observations = rows.observations
    if policy.time_varying and rows.steps is None:
        raise InputError(
            "The policy takes the time step. Load the rows with episode= and time=, and give that Dataset."
        )
    if not len(observations):
        return observations.new_zeros(0, policy.action_size)
    steps = torch.zeros(len(observations), dtype=torch.int64) if rows.steps is None else rows.steps
    policy.check(observations, steps)
    actions = policy.act(observations, steps)
    if bounds is not None:  # as when the policy was valued
        sides = zip(bounds, (-torch.inf, torch.inf), strict=True)
        actions = actions.clamp(*(actions.new_tensor([end if x is None else x for x in side]) for side, end in sides))
    dtype = next((p.dtype for p in policy.parameters() if p.dtype == torch.float32), actions.dtype)
    return actions.to(dtype)  # so that a file shows no more digits than the policy has
