"""A table as found, before any cell is interpreted."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ..names import fold

FILE_STRIDE = 10**10  # in a table of several files, a row's index is its own plus this for each file before


@dataclass
class Table:
    """`frame`'s index is how the user finds a row: a text file's line number, or else the position from 0."""

    frame: pd.DataFrame
    source: str
    unit: str = "row"
    separator: str | None = None
    notes: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)  # their names, if there are several
    vectors: dict[str, list[str]] = field(default_factory=dict)  # the columns that stand for a column of vectors
    unread: list[str] = field(default_factory=list)  # the columns that were left in the file
    reading: dict[str, Any] = field(default_factory=dict)  # what was settled in reading it, such as the decimal mark
    usual: Mapping[str, Any] = field(default_factory=dict)  # the `reading` of the table that it is to be like

    @property
    def names(self) -> list[str]:
        return [*map(str, self.frame.columns), *self.unread]

    @property
    def file_numbers(self) -> np.ndarray:
        return self.frame.index.to_numpy() // FILE_STRIDE

    def place(self, row: int) -> str:
        """Where the user finds the row with this index."""
        file, number = divmod(row, FILE_STRIDE)
        return f"{self.unit} {number}" + (f" of {self.files[file]}" if self.files else "")

    def column(self, name: str) -> pd.Series:
        """The column with this name, or failing that the one that differs only in letter case or spacing."""
        names = [str(column) for column in self.frame.columns]
        found = [at for at, other in enumerate(names) if other.strip() == str(name).strip()]
        found = found or [at for at, other in enumerate(names) if fold(other) == fold(name)]
        if not found:
            raise no_column(name, self.names)
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are named {name!r}. Rename all but one.")
        return self.frame.iloc[:, found[0]].rename(str(name))

    def cell(self, column: pd.Series, where: pd.Series) -> str:
        """The first cell of `column` at which `where` holds, as the start of a message."""
        row = where.index[where].min()
        value = column[row]
        content = "is empty" if value is None or value is pd.NA or str(value) == "" else f"holds {str(value)[:60]!r}"
        return f"Column {column.name!r}, {self.place(row)}, {content}"


def no_column(name: str, names: Sequence[str]) -> InputError:
    folded = {fold(other): other for other in names}
    near = difflib.get_close_matches(fold(name), folded, n=1)
    hint = f"Did you mean {folded[near[0]]!r}? " if near else ""
    return InputError(f"The table has no column {name!r}. {hint}Its columns are: {listed(names)}.")


def refuse_no_header(cells: Sequence[str], path: object) -> None:
    """For a first row in which no wanted column was found."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    numbers = [cell for cell in filled if re.fullmatch(r"[-+]?[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?", cell)]
    if 2 * len(numbers) >= len(filled) and numbers != [str(at) for at in range(len(numbers))]:  # as pandas names them
        raise InputError(
            f"The header of {path} is missing: its first row holds values, {listed(filled[:3])}, and not names. "
            "Add a first row that names the columns."
        )


def listed(names: Iterable[object]) -> str:
    shown = [repr(str(name).strip()[:40]) for name in names]
    return ", ".join(shown[:40]) + (", ..." if len(shown) > 40 else "")
