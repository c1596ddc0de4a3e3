"""The rows of a new table, encoded as those of a data set were."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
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
from .ordering import arrange
from .table import Table, listed
from .times import is_numeric_time
from .vectors import spread_vectors


def encode_rows(source: Any, metadata: Mapping[str, Any]) -> Tensor:
    """The observations of new rows, in their own order. A gap is filled and never carried."""
    return _encoded(_opened([source], metadata, [], None), metadata, None)


def read_rows(
    sources: Sequence[Any], metadata: Mapping[str, Any], keep: list[str], encoding: str | None, decimal: str | None
) -> tuple[Tensor, pd.Index, list[Any]]:
    """Also each row's label, and the columns to `keep`. A file's empty rows are passed over, and keep their labels."""
    table = _opened(sources, metadata, keep, encoding)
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
    return _encoded(table, metadata, decimal), index, [table.column(name).array for name in keep]


def _steps(metadata: Mapping[str, Any]) -> tuple[Mapping[str, Any], list[str]]:
    """The columns that order the rows, and the names of all that a history is built from."""
    steps = metadata.get("step_columns", {"episode": [], "time": []})
    return steps, [*steps["episode"], *steps["time"], *metadata["action_names"]] if metadata.get("history") else []


def _opened(sources: Sequence[Any], metadata: Mapping[str, Any], more: list[str], encoding: str | None) -> Table:
    wanted = [entry["name"] for entry in metadata["observation_columns"]] + _steps(metadata)[1] + more
    table = open_tables(sources, wanted, encoding)
    spread_vectors(table, wanted)
    return table


def _encoded(table: Table, metadata: Mapping[str, Any], decimal: str | None) -> Tensor:
    plan, history = metadata["observation_columns"], metadata.get("history", 0)
    steps, needed = _steps(metadata)
    try:
        extra = [table.column(name) for name in needed]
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
    numeric += [x for x in extra[len(steps["episode"]) :] if x.name not in steps["time"] or is_numeric_time(x, None)]
    mark = cells.find_decimal(table, numeric, decimal)
    blocks = covariates.blocks(table, plan, [covariates.values(table, column, entry, mark) for column, entry in raw])
    current = torch.from_numpy(np.hstack(blocks, dtype=float))
    return _with_history(replace(table, notes=[]), current, metadata, steps, mark) if history else current


def _with_history(
    table: Table, current: Tensor, metadata: Mapping[str, Any], steps: Mapping[str, Any], mark: str
) -> Tensor:
    if not steps["episode"] and not steps.get("continuing"):
        raise InputError(
            "These data have a history, but no episode column was saved with them, so new rows cannot be put in "
            "episodes. Load the first table again with episode=, or load the new one with like=."
        )
    columns = [table.column(name) for name in steps["episode"]]
    ids = episode_numbers(table, columns) if columns else np.zeros(len(current), int)
    time = table.column(steps["time"][0]) if steps["time"] else None
    order = arrange(table, ids, time, mark, steps.get("date_format"))
    actions = []
    for name in metadata["action_names"]:
        column = cells.numbers(table, table.column(name), mark).iloc[order.positions]
        if (gaps := column.isna() & ~order.last).any():
            raise InputError(f"{table.cell(column, gaps)}, but later rows need it for their history. Fill it in.")
        actions.append(column.fillna(0.0))
    time_steps = np.arange(len(current)) - np.searchsorted(order.episodes, order.episodes)
    taken = torch.from_numpy(np.column_stack(actions))
    widened = widen(current[order.positions], taken, torch.from_numpy(time_steps), metadata["history"])
    return widened[order.positions.argsort()]
