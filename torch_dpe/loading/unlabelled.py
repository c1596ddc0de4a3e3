"""Rows that await their actions, from anything that `load` reads. They need no action and no outcome."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.codebook import Codebook
from ..data.dataset import Dataset
from ..data.decoding import as_written
from ..errors import InputError
from ..io.encoding import encode
from ..io.log import FITTED
from ..io.readers.arrays import read_arrays
from ..io.readers.names import NAMES
from ..io.readers.reading import Reading
from .load import load
from .sources import Rows, choose, parts_of


@dataclass(frozen=True)
class NewRows:
    observations: Tensor  # [N, S], float64
    index: Any = None  # a DataFrame's own, or each row's position in its table
    kept: Sequence[Any] = ()  # columns that were asked for, as they were found
    steps: Tensor | None = None  # [N], if the source has episodes


def read_new_rows(source: Any, book: Codebook, keep: list[str], **spelling: Any) -> NewRows:
    """The keywords are `load`'s encoding, decimal and date_format."""
    with ExitStack() as files:
        parts = [_part(part, book, spelling["encoding"], files) for part in parts_of(source)]
        if all(isinstance(part, Rows) for part in parts):
            from ..io.tables.new_rows import read_rows  # imports pandas

            tables = [table for part in parts for table in part.tables]
            return NewRows(*read_rows(tables, _as_table(book), keep, spelling))
        if keep:
            raise InputError("keep= names a table's columns, but these rows are not a table. Leave it out.")
        if all(isinstance(part, Tensor) for part in parts):
            observations, steps = torch.cat(parts), None
        else:
            data = _logs(source, book)
            observations, steps = torch.from_numpy(as_written(data.observations.numpy())), data.steps
    if not (finite := observations.isfinite().all(1)).all():
        raise InputError(f"Row {int((~finite).nonzero()[0])} has an observation that is not finite. Fill it in.")
    return NewRows(observations, steps=steps)


def _part(source: Any, book: Codebook, encoding: str | None, files: ExitStack) -> Any:
    """A table, encoded observations, or whole logs for `load` to read."""
    table = "observation_columns" in book
    if isinstance(source, Dataset):
        return source
    if isinstance(source, np.ndarray | Tensor):
        if table:
            raise InputError("An array has no column names. Give a DataFrame or a file with the table's columns.")
        return encode(source, book)
    if table and isinstance(source, Mapping):  # columns by name, or a single row
        return Rows([dict(source) if any(map(np.ndim, source.values())) else [dict(source)]])
    if table and isinstance(source, list | tuple) and source and isinstance(source[0], Mapping):
        return Rows([list(source)])
    # With a reward's name, JSON lines are read as rows if they have that key. Here any column of the table will do.
    first = book["observation_columns"][0]["name"] if table else None
    part = choose(source, {"encoding": encoding, "rewards": first}, files)
    if isinstance(part, Reading) and part.reader is read_arrays and not book.get("history"):
        arrays = part.arguments[0]
        if table and first in arrays:
            return Rows([{key: np.asarray(arrays[key]) for key in arrays if len(arrays[key].shape) == 1}])
        key = next((name for name in NAMES["observations"] if name in arrays), None)
        if not table and (key or isinstance(source, Mapping)):
            return encode(arrays[key] if key else arrays, book)
    return part


def _as_table(book: Codebook) -> Codebook:
    """For a policy that was trained on arrays, a table has one column for each number."""
    if "observation_columns" in book:
        return book
    return book | {"observation_columns": [{"name": name} for name in book["observation_names"]], "history": 0}


def _logs(source: Any, book: Codebook) -> Dataset:
    data = load(source, history=book.get("history", 0), log_probs=FITTED)
    expected = book["observation_names"]
    found = data.metadata.get("observation_names", expected)
    if data.observations.shape[1] != len(expected) or ("observation_columns" in book and found != expected):
        raise InputError(
            f"The policy takes the columns {expected}, but these data have {found}. "
            "Give the table itself, or load it with like= set to the run's folder."
        )
    return data
