"""A table's other columns, kept so that results can be split by them."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from ...errors import InputError
from . import cells, limits
from .ordering import Order
from .table import Table, fold


def extras(table: Table, order: Order, taken: Sequence[str]) -> dict[str, np.ndarray]:
    """Each episode's first value: floats with NaN, or labels with None. Free text, and what is faulty, is left out."""
    firsts, found = order.positions[np.append(True, order.last[:-1])], {}
    skipped = set(map(fold, taken)) | set(map(fold, table.frame.columns[table.frame.columns.duplicated()]))
    others = [at for at, name in enumerate(table.frame.columns) if fold(name) and fold(name) not in skipped]
    for at in others[: limits.EXTRAS]:
        column = table.frame.iloc[firsts, at]
        if pd.api.types.infer_dtype(column) in ("mixed", "bytes"):  # such as vectors or pictures
            continue
        with suppress(UnicodeError):
            if (values := _values(table, column)) is not None:
                found[str(column.name).strip()] = values
    return found


def _values(table: Table, column: pd.Series) -> np.ndarray | None:
    top = column.iloc[: 2 * limits.LEVELS]
    categories = isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind == "b"
    codes = cells.is_text(column) and cells.text(top).str.match(r"0[0-9]|(?i:true|false)").any()  # such as 007
    if not categories and not codes and cells.is_number(top).any():
        with suppress(InputError):
            return cells.numbers(table, column, table.reading.get("decimal", ".")).to_numpy(copy=True)
    if cells.text(top).nunique() > limits.LEVELS:
        return None
    places, distinct = pd.factorize(cells.text(column))
    if len(distinct) > min(limits.LEVELS, max(20, len(column) / 2)):
        return None
    labels = cells.labels(pd.Series(distinct)).to_numpy(object)
    return np.where(cells.absent(pd.Series(distinct)), None, labels)[places]  # type: ignore[call-overload]
