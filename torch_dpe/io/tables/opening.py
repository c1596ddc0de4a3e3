"""A Table from a file or a DataFrame, less the rows that are not data."""

import codecs
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from ...errors import InputError
from ..archive import Archive
from ..readers.json_lines import is_json, read_json
from ..readers.names import NAMES, PART
from ..unpacking import blocks
from . import cells, formats, limits
from .table import FILE_STRIDE, Table, fold
from .text import read_text
from .vectors import stem

TOTAL = r"(?:grand |sub-?)?(?:totals?|totale|totaal|sum|summe|gesamt|mean|average|итого|合计|合計|합계):?"


def open_tables(
    sources: Sequence[Any], wanted: Sequence[str], encoding: str | None, like: Mapping[str, Any] | None = None
) -> Table:
    """The rows of all the sources. What they leave open is settled as it was for the data whose metadata is `like`."""
    usual, tables = dict((like or {}).get("reading", {})), []
    if spelling := (like or {}).get("step_columns", {}).get("date_format"):  # where earlier releases kept it
        usual.setdefault("date_format", spelling)
    for source in sources:
        tables.append(_open(source, wanted, encoding or _usual_encoding(source, usual.get("encoding"))))
        limits.check_size(sum(len(table.frame) for table in tables), tables[-1].frame.shape[1], "The table")
    table = tables[0] if len(tables) == 1 else _joined(sources, tables, wanted)
    table.usual, table.reading = usual, usual | ({"encoding": encoding} if encoding else {})
    return table


def _usual_encoding(source: Any, usual: str | None) -> str | None:
    """A file that is sound UTF-8 is taken for that, whatever the earlier one was."""
    if usual is None or not isinstance(source, str | os.PathLike):
        return None
    try:
        text = codecs.iterdecode(blocks(Path(source).expanduser()), "utf-8")
        return usual if any("\0" in block for block in text) else None
    except (UnicodeError, InputError):
        return usual


def _joined(sources: Sequence[Any], tables: list[Table], wanted: Sequence[str]) -> Table:
    """Each under the first one's spelling of the column names."""
    files = [str(x) if isinstance(x, str | os.PathLike) else f"table {at}" for at, x in enumerate(sources)]
    spellings = {fold(name): name for table in reversed(tables) for name in table.frame.columns}
    frames = []
    for at, (file, table) in enumerate(zip(files, tables, strict=True)):
        frame = table.frame.rename(columns=lambda name: spellings[fold(name)])
        for name in wanted:
            if fold(name) in spellings and list(frame.columns).count(spellings[fold(name)]) != 1:
                raise InputError(
                    f"{file} does not have just one column {name!r}. Give all the tables the same columns."
                )
        frames.append(frame.loc[:, ~frame.columns.duplicated()].set_axis(frame.index + at * FILE_STRIDE))
    first, notes = tables[0], list(dict.fromkeys(note for table in tables for note in table.notes))
    separator = ";" if any(table.separator == ";" for table in tables) else first.separator
    return Table(pd.concat(frames), first.source, first.unit, separator, notes, files, unread=first.unread)


def _open(source: Any, wanted: Sequence[str], encoding: str | None) -> Table:
    if not isinstance(source, str | os.PathLike):
        return formats.from_memory(source)
    path = Path(source).expanduser()
    table = _open_file(path, wanted, encoding)
    # A partitioned data set keeps some columns in its folders' names, as in site=North/part-0.parquet.
    for name, equals, value in (folder.partition("=") for folder in path.parts[:-1]):
        if equals and fold(name) in map(fold, wanted) and fold(name) not in map(fold, table.names):
            table.frame[name] = "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
    return table


def _open_file(path: Path, wanted: Sequence[str], encoding: str | None) -> Table:
    with path.open("rb") as file:
        start = file.read(11)
    if start.startswith((b"PAR1", b"ARROW1")):
        names = {fold(x) for name in wanted for x in (name, stem(name))} | {
            name for names in NAMES.values() for name in names
        }
        kind = "Parquet" if start.startswith(b"PAR1") else "Feather"
        return formats.read_arrow(path, kind, lambda name: fold(name) in names or name.startswith((PART, "next")))
    if start == b"<stata_dta>" or path.suffix.lower() == ".dta":
        return formats.read_stata(path)
    if start.startswith(b"PK") and Archive(path).is_workbook:
        return formats.read_workbook(path, wanted)
    return formats.from_memory(read_json(path, encoding)) if is_json(path) else read_text(path, wanted, encoding)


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
            f"The actions and reward of {table.place(table.frame.index[-1])} are the totals of those above. Delete it."
        )
