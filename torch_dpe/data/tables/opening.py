"""A Table from a file or a DataFrame, less the rows that are not data."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, require
from . import cells, limits
from .table import Table, fold
from .text import read_text

TOTAL = r"(?:grand |sub-?)?(?:totals?|totale|totaal|sum|summe|gesamt|mean|average|итого|合计|合計|합계):?"


def open_table(source: Any, wanted: Sequence[str], encoding: str | None) -> Table:
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        with path.open("rb") as file:
            if file.read(4) != b"PAR1":
                return read_text(path, wanted, encoding)
        return _from_frame(_read_parquet(path, wanted), "Parquet table")
    try:
        frame = pd.DataFrame(source)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"These rows are not a table ({error}). Give a DataFrame, a file or a list of dicts."
        ) from error
    return _from_frame(frame, "DataFrame")


def drop_filler(table: Table) -> int:
    """Remove empty rows, and the repeated headers of files that were joined. Returns how many."""
    empty = repeated = np.arange(len(table.frame))
    for at, name in enumerate(table.frame.columns):
        column = table.frame.iloc[:, at]
        empty = empty[cells.absent(column.iloc[empty], {""}).to_numpy(bool)]
        same = cells.text(column.iloc[repeated]) == str(name).strip() if cells.is_text(column) else False
        repeated = repeated[np.broadcast_to(np.asarray(same, bool), repeated.shape)]
    if len(filler := np.union1d(empty, repeated)):
        table.frame = table.frame.drop(table.frame.index[filler])
    return len(filler)


def refuse_total_label(table: Table) -> None:
    """A last row of totals would otherwise pass for one more, enormous, person."""
    for at in range(table.frame.shape[1]):
        column = table.frame.iloc[:, at]
        last = cells.text(column.iloc[-1:]).str.lower()
        if last.str.fullmatch(TOTAL).all() and (where := cells.text(column).str.lower() == last.iloc[0]).sum() == 1:
            raise InputError(
                f"{table.cell(column, where.astype(bool))}, so that {table.unit} seems to sum up the others. "
                "Delete it, or move it up if it is real data."
            )


def refuse_total_values(table: Table, columns: Sequence[pd.Series]) -> None:
    """The same, where the row has no label."""
    values = np.column_stack(columns)
    if (
        len(values) > 5
        and np.count_nonzero(values[:-1], 0).min() > 2
        and np.allclose(values[:-1].sum(0), values[-1], 1e-6, 0)
    ):
        raise InputError(
            f"The actions and reward of {table.unit} {table.frame.index[-1]} are the totals of those above. Delete it."
        )


def _from_frame(frame: pd.DataFrame, source: str) -> Table:
    limits.check_size(len(frame), len(frame.columns), "The table")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return Table((frame.reset_index(levels) if levels else frame).reset_index(drop=True), source)


def _read_parquet(path: Path, wanted: Sequence[str]) -> pd.DataFrame:
    arrow, parquet = require("pyarrow", "tables"), require("pyarrow.parquet", "tables")
    try:
        with parquet.ParquetFile(path) as file:
            names = file.schema_arrow.names
            used = [name for name in names if fold(name) in set(map(fold, wanted))]
            if not wanted or {fold(name) for name in used} != set(map(fold, wanted)):
                return pd.DataFrame(columns=names)  # enough to say which columns there are
            limits.check_size(file.metadata.num_rows, len(used), str(path))
            return file.read(used).to_pandas()
    except (arrow.ArrowException, OSError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Copy or save it again.") from error
