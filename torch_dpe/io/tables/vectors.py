"""Cells that hold vectors, as one column for each of their numbers."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ...errors import InputError
from .table import Table, fold


def has_vectors(column: pd.Series) -> bool:
    first = column.iloc[:1_000].dropna()
    return len(first) > 0 and isinstance(first.iloc[0], list | tuple | np.ndarray | Mapping)


def stem(name: str) -> str:
    """`state` for `state[2]`."""
    return re.sub(r"\[[0-9]+\]$", "", name)


def spread_vectors(table: Table, wanted: Sequence[str]) -> None:
    """Add the columns `state[0]`, `state[1]` and so on for each wanted column of vectors."""
    stems = {fold(stem(name)) for name in wanted}
    for at, name in enumerate(list(table.frame.columns)):
        column = table.frame.iloc[:, at]
        if fold(name) not in stems or not has_vectors(column):
            continue
        cells = column.dropna().map(np.ravel)
        sizes = cells.map(len)
        if (uneven := (sizes != sizes.iloc[0]) | (sizes == 0)).any():
            raise InputError(f"{table.cell(column, uneven)}. Give every cell of the column as many numbers.")
        parts = [f"{name}[{position}]" for position in range(sizes.iloc[0])]
        table.frame = table.frame.join(pd.DataFrame(np.stack(cells.tolist()), cells.index, parts))
        table.vectors[fold(name)] = parts
