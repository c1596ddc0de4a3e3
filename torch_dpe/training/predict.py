"""`predict`: a policy's actions for the rows of a new table."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

from ..data.codebook import bounds_in, kept_codebook
from ..data.dataset import Dataset
from ..errors import InputError, require
from ..loading.load import load
from ..loading.unlabelled import NewRows, read_new_rows
from ..policies.adapting import for_columns
from ..policies.origin import Origin, origin_of
from ..policies.shifts import CANNOT_ACT, Shift
from ..policies.wrapping import Policy
from .choosing import chosen_policy
from .marks import summary_of_rows, unlike
from .restricted import Restricted

UNLIKE = "unlike_logs"
_UNVOUCHED = "The run's verdict on this policy is {!r}, so nothing vouches for these actions."


@torch.inference_mode(False)
def predict(
    run: Any,
    table: Any,
    *,
    safe: bool | None = None,
    like: Any = None,
    keep: str | list[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
) -> Any:
    """A DataFrame of each row's actions, under their own names, and `unlike_logs`, which marks rows to be wary of.

    Args:
        run: A Run or its folder, which stand for the run's safe policy. Or one of its policies, or an export of
            one; with `like`, any policy.
        table: A DataFrame or anything else that `load` reads. It needs only the observations' columns.
        safe: False takes the run's last round. So does the default, for a run that was asked for no verdict.
        like: The data that set the encoding, for a policy that does not remember them.
        keep: Columns of the table to put before the actions, such as an id.
        encoding, decimal, date_format: Settle what a text file leaves open. The default is as the logs were read.
    """
    pandas = require("pandas", "tables")
    if isinstance(source := chosen_policy(run, safe), Shift):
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
    actions = _actions(Policy(for_columns(source, book), len(book["action_names"])), rows, bounds_in(book))
    marks = unlike(rows.observations, actions.detach().cpu(), origin)
    if origin.verdict not in (None, "better"):
        warnings.warn(_UNVOUCHED.format(origin.verdict), stacklevel=3)
    columns = [*rows.kept, *actions.numpy(force=True).T, marks.numpy()]
    return pandas.DataFrame(dict(zip(names, columns, strict=True)), index=rows.index)


def _origin(policy: Any, like: Any) -> Origin:
    own = origin_of(policy)
    if like is None and own is None:
        raise InputError(
            "This policy needs its data, to know how the table is encoded. "
            "Give like= the Dataset that it is for, or --like that data set's saved file."
        )
    if like is None:
        assert own is not None
        return own
    book = kept_codebook(like)
    # An export's verdict is on that policy, and not on this one.
    given = _origin_of_logs(load(like)) if book is None else Origin(book).judged(None)
    names = given.codebook["observation_names"]
    expected = own.codebook["observation_names"] if own else getattr(policy, "columns", None)
    if isinstance(expected, list) and expected != names:
        raise InputError(f"The policy was trained on the columns {expected}, but like= has {names}. Give its own data.")
    return own or given


def _origin_of_logs(data: Dataset) -> Origin:
    return Origin.of(data, summaries=summary_of_rows(data.observations, data.actions))


def _actions(policy: Policy, rows: NewRows, bounds: list[list[float]] | None) -> Tensor:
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
        actions = actions.clamp(*actions.new_tensor(bounds))
    dtype = next((p.dtype for p in policy.parameters() if p.dtype == torch.float32), actions.dtype)
    return actions.to(dtype)  # so that a file shows no more digits than the policy has
