"""The rows of a new table, encoded as those of a data set were."""

import os
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...errors import InputError
from ..lags import widen
from . import cells, covariates
from .faults import Faults
from .ids import episode_numbers
from .opening import drop_filler, open_tables, refuse_total_label
from .ordering import Order, arrange
from .schedule import refuse_lacking_rows
from .table import Table, fold, listed
from .times import is_numeric_time
from .vectors import spread_vectors


def encode_rows(source: Any, metadata: Mapping[str, Any]) -> Tensor:
    """The observations of new rows, in their own order."""
    return _encoded(_opened([source], metadata, [], None), metadata, None, None)


def read_rows(
    sources: Sequence[Any], metadata: Mapping[str, Any], keep: list[str], spelling: Mapping[str, Any]
) -> tuple[Tensor, pd.Index, list[Any]]:
    """Also each row's label, and the columns to `keep`. A file's empty rows are passed over, and keep their labels.

    `spelling` has the keywords encoding, decimal and date_format.
    """
    table = _opened(sources, metadata, keep, spelling["encoding"])
    found = table.frame.index
    if table.unit == "line" and table.frame.shape[1] == 1 and not table.files and (gaps := np.diff(found) > 1).any():
        # With one column a missing value is a blank line, and passing over it would shift every later action.
        raise InputError(f"Line {found[gaps.argmax()] + 1} is empty. Fill it in or delete it, or add a column of ids.")
    if isinstance(sources[0], str | os.PathLike):
        drop_filler(table)
        if len(table.frame):
            refuse_total_label(table)
    labels = sources[0].index if len(sources) == 1 and isinstance(sources[0], pd.DataFrame) else None
    index = (pd.RangeIndex(len(found)) if labels is None else labels)[found.isin(table.frame.index)]
    observations = _encoded(table, metadata, spelling["decimal"], spelling["date_format"])
    return observations, index, [table.column(name).array for name in keep]


def _step_names(metadata: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    """The columns of the episodes' ids, and of their time."""
    steps = metadata.get("step_columns", {})
    return steps.get("episode", []), steps.get("time", [])


def _opened(sources: Sequence[Any], metadata: Mapping[str, Any], more: list[str], encoding: str | None) -> Table:
    wanted = [entry["name"] for entry in metadata["observation_columns"]] + more
    if metadata.get("history") or metadata.get("reading", {}).get("carry"):
        wanted += [*chain(*_step_names(metadata)), *metadata["action_names"] * bool(metadata.get("history"))]
    table = open_tables(sources, wanted, encoding, metadata)
    spread_vectors(table, wanted)
    return table


def _encoded(table: Table, metadata: Mapping[str, Any], decimal: str | None, date_format: str | None) -> Tensor:
    plan, history = metadata["observation_columns"], metadata.get("history", 0)
    episode, time = _step_names(metadata)
    needed = [*episode, *time, *metadata["action_names"]] if history else []
    try:
        earlier = [table.column(name) for name in needed]
    except InputError as error:
        raise InputError(
            f"These data have history={history}, which is built from the columns {listed(needed)}. "
            f"Give each episode's rows so far; the last row's action may be blank. {error}"
        ) from error

    faults, raw = Faults(), []
    for entry in plan:
        with faults.noting():
            raw.append((table.column(entry["name"]), entry))
    faults.refuse()
    numeric = [column for column, entry in raw if "levels" not in entry]
    numeric += [x for x in earlier[len(episode) :] if x.name not in time or is_numeric_time(x, date_format)]
    mark = cells.find_decimal(table, numeric, decimal)
    values = [covariates.values(table, column, entry, mark) for column, entry in raw]
    carry = table.usual.get("carry") and any("fill" in x and y.isna().any() for x, y in zip(plan, values, strict=True))
    order = _order(table, metadata, mark, date_format) if history or carry else None
    if order is None:
        return torch.from_numpy(np.hstack(covariates.blocks(table, plan, values), dtype=float))
    values = [column.iloc[order.positions] for column in values]
    blocks = covariates.blocks(table, plan, values, order.episodes if carry else None)
    current = torch.from_numpy(np.hstack(blocks, dtype=float))
    return (_with_history(table, current, metadata, order, mark) if history else current)[order.positions.argsort()]


def _order(table: Table, metadata: Mapping[str, Any], mark: str, date_format: str | None) -> Order:
    """The rows by episode and time. A history, and a gap that is carried, need all of an episode's rows so far."""
    episode, time = _step_names(metadata)
    known = bool(episode or metadata.get("step_columns", {}).get("continuing"))
    if metadata.get("history") and not known:
        raise InputError(
            "These data have a history, but no episode column was saved with them, so new rows cannot be put in "
            "episodes. Load the first table again with episode=, or load the new one with like=."
        )
    if not known or not set(map(fold, episode + time)) <= set(map(fold, table.names)):
        remedy = f"Give each episode's rows so far, with {listed(episode + time)}." if known else "Fill them in."
        raise InputError(
            f"In the logs a gap took its episode's latest value, but these rows have no episodes. {remedy}"
        )
    ids = episode_numbers(table, [*map(table.column, episode)]) if episode else np.zeros(len(table.frame), int)
    order = arrange(table, ids, table.column(time[0]) if time else None, mark, date_format)
    refuse_lacking_rows(table, order, metadata, date_format)
    return order


def _with_history(table: Table, current: Tensor, metadata: Mapping[str, Any], order: Order, mark: str) -> Tensor:
    """`current` and the result are in the sorted order."""
    actions = []
    for name in metadata["action_names"]:
        column = cells.numbers(table, table.column(name), mark).iloc[order.positions]
        if (gaps := column.isna() & ~order.last).any():
            raise InputError(f"{table.cell(column, gaps)}, but later rows need it for their history. Fill it in.")
        actions.append(column.fillna(0.0))
    taken, steps = torch.from_numpy(np.column_stack(actions)), torch.from_numpy(order.steps)
    return widen(current, taken, steps, metadata["history"])
