"""The rows of a new table, encoded as those of a data set were."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ..history import widen
from . import cells, covariates
from .ids import episode_numbers
from .opening import open_tables
from .ordering import arrange
from .table import Table, listed
from .times import is_numeric_time
from .vectors import spread_vectors


def encode_rows(source: Any, metadata: Mapping[str, Any]) -> Tensor:
    """The observations of new rows, in their own order. A gap is filled and never carried."""
    plan, history = metadata["observation_columns"], metadata.get("history", 0)
    steps = metadata.get("step_columns", {"episode": [], "time": []})
    needed = [*steps["episode"], *steps["time"], *metadata["action_names"]] if history else []
    wanted = [entry["name"] for entry in plan] + needed
    table = open_tables([source], wanted, None)
    spread_vectors(table, wanted)
    try:
        extra = [table.column(name) for name in needed]
    except InputError as error:
        raise InputError(
            f"These data have history={history}, which is built from the columns {listed(needed)}. "
            f"Give each episode's rows so far; the last row's action may be blank. {error}"
        ) from error

    raw = [(table.column(entry["name"]), entry) for entry in plan]
    numeric = [column for column, entry in raw if "levels" not in entry]
    numeric += [x for x in extra[len(steps["episode"]) :] if x.name not in steps["time"] or is_numeric_time(x, None)]
    mark = cells.find_decimal(table, numeric, None)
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
