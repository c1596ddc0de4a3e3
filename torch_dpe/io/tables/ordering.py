"""Each episode's rows, together and in order."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...errors import InputError
from ..log import counted
from . import cells
from .table import Table
from .times import time_order


@dataclass(frozen=True)
class Order:
    positions: np.ndarray  # of the table's rows, sorted
    episodes: np.ndarray  # of the sorted rows
    times: np.ndarray | None = None  # likewise, as `arrange` read them

    @property
    def last(self) -> np.ndarray:
        return np.diff(self.episodes, append=-1) != 0

    @property
    def steps(self) -> np.ndarray:
        return np.arange(len(self.episodes)) - np.searchsorted(self.episodes, self.episodes)

    def only(self, keep: np.ndarray) -> "Order":
        return Order(self.positions[keep], self.episodes[keep])


def arrange(table: Table, ids: np.ndarray, time: pd.Series | None, mark: str, date_format: str | None) -> Order:
    """`ids` numbers each row's episode."""
    if time is None:
        ids = _apart_by_file(table, ids, None)
        positions = ids.argsort(kind="stable")
        table.notes.append("With no time column, each episode's rows are taken in the table's order.")
        return Order(positions, ids[positions])

    if (gaps := cells.absent(time)).any():
        raise InputError(f"{table.cell(time, gaps)}, so its place in the episode is unknown. Fill it in.")
    times = time_order(table, time, ids, mark, date_format)[1]
    ids = _apart_by_file(table, ids, times)
    positions = np.lexsort((times, ids))
    inside, waits = np.diff(ids[positions]) == 0, np.diff(times[positions])
    if (tied := inside & (waits == 0)).any():
        first, second = time.index[positions[tied.argmax() :][:2]]
        raise InputError(
            f"{table.cell(time, time.index.to_series() == second)}, as does {table.place(first)} of the same "
            "episode, so their order is unknown. Delete a duplicate, or give a finer time column."
        )
    if inside.any() and (long := inside & (waits > 1.5 * np.sort(waits[inside])[(inside.sum() - 1) // 2])).any():
        table.notes.append(
            f"Column {time.name!r} has {counted(long.sum(), 'gap')} longer than its usual step, the first before "
            f"{time.iloc[positions[long.argmax() + 1]]}. Discounts and horizons count rows, not time."
        )
    return Order(positions, ids[positions], times[positions])


def _apart_by_file(table: Table, ids: np.ndarray, times: np.ndarray | None) -> np.ndarray:
    """An id in several files is one episode if its rows carry on from file to file, and else one in each."""
    files = table.file_numbers
    if not table.files or len(np.unique(ids)) == len(np.unique(pairs := files * (ids.max() + 1) + ids)):
        return ids
    if times is None:
        distinct = len(np.unique(ids))
        reused = distinct <= np.count_nonzero(np.diff(ids)) or distinct == 1
    else:
        spans = pd.Series(times).groupby([ids, files]).agg(["min", "max"]).droplevel(1).reset_index(names="id")
        spans = spans.sort_values(["id", "min"])
        reused = ((spans["id"].diff() == 0) & (spans["min"] <= spans["max"].shift())).any()
    if reused:
        table.notes.append("The files overlap in their ids or times, so each file's episodes are kept apart.")
        return pairs
    table.notes.append("Rows with the same id are one episode, even where they are in different files.")
    return ids
