"""Tables whose cells have types: frames in memory, and the files that pandas, pyarrow and openpyxl read."""

import struct
import zipfile
from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from ...errors import InputError, require
from ..limits import reserve
from ..log import counted
from . import limits
from .table import Table, fold, refuse_no_header
from .text import HEADER_WITHIN


def from_memory(source: Any) -> Table:
    """A frame of pandas, polars or Arrow, or whatever pandas can make one of."""
    library = type(source).__module__.partition(".")[0]
    if library in ("polars", "pyarrow"):
        source = source.collect() if hasattr(source, "collect") else source
        limits.check_size(source.shape[0], source.shape[1], "The table")
        source = source.to_pandas()
    try:
        return from_frame(pd.DataFrame(source), "DataFrame")
    except (ValueError, TypeError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"These rows are not a table ({error}). Give a DataFrame, a file or a list of dicts."
        ) from error


def from_frame(frame: pd.DataFrame, source: str) -> Table:
    limits.check_size(len(frame), len(frame.columns), "The table")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return Table((frame.reset_index(levels) if levels else frame).reset_index(drop=True), source)


def read_arrow(path: Path, kind: str, wanted: Callable[[str], bool]) -> Table:
    """A Parquet or Feather file. Beside the `wanted` columns only some plain ones are read, and never pictures."""
    arrow, datasets = require("pyarrow", "tables"), require("pyarrow.dataset", "tables")
    try:
        file = datasets.dataset(str(path), format=kind.lower())
        used = [column for column in file.schema if wanted(column.name) and "binary" not in _inner(column.type)]
        rows = file.count_rows()
        limits.check_size(rows, sum(getattr(column.type, "list_size", 1) for column in used), str(path))
        plain = [x for x in file.schema if x not in used and not x.type.num_fields and "binary" not in str(x.type)]
        used += plain[: min(limits.EXTRAS, limits.CELLS // 10 // max(rows, 1))]
        reserve(2 * 8 * rows * len(used))
        table = from_frame(file.to_table([column.name for column in used]).to_pandas(), f"{kind} table")
    except (arrow.ArrowException, OSError) as error:
        if isinstance(error, MemoryError):
            raise
        raise InputError(f"{path} is a damaged {kind} file ({error}). Copy or save it again.") from error
    table.unread = [name for name in file.schema.names if name not in table.frame.columns]
    return table


def _inner(kind: Any) -> str:
    return str(kind) if kind.num_fields else ""


def read_stata(path: Path) -> Table:
    try:
        frame = pd.read_stata(path, order_categoricals=False)
        # A value label, such as "refused" for 99, does not turn the column's other numbers into categories.
        for name in frame.select_dtypes("category"):
            frame[name] = frame[name].astype(object)
    except (ValueError, OSError, struct.error, StopIteration, IndexError, KeyError) as error:
        raise InputError(f"{path} is a damaged Stata file ({error}). Copy or save it again.") from error
    return from_frame(frame, "Stata table")


def read_workbook(path: Path, wanted: Sequence[str]) -> Table:
    """The sheet, and the row of it, in which most of the `wanted` column names appear."""
    openpyxl = require("openpyxl", "tables")
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > limits.TEXT_BYTES:
            raise InputError(f"{path} is past the limit of {limits.TEXT_BYTES:,} bytes, unpacked. Save it as Parquet.")
        reserve(3 * size)
        with path.open("rb") as file:
            return _read_sheet(openpyxl.load_workbook(file, read_only=True, data_only=True), path, wanted)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, SyntaxError, OSError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is a damaged workbook ({error}). Copy or save it again.") from error


def _read_sheet(book: Any, path: Path, wanted: Sequence[str]) -> Table:
    names = {fold(name) for name in wanted}
    headers = []
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # the stated ones are often wrong
        top = [[fold(cell) for cell in row if cell is not None] for row in islice(sheet.values, HEADER_WITHIN)]
        scores = [(len(names.intersection(row)), len(row)) for row in top] or [(0, 0)]
        headers.append((max(scores), scores.index(max(scores)), sheet))
    (found, width), position, sheet = max(headers, key=lambda header: header[0])
    if width == 0:
        raise InputError(f"{path} has no cells in its first {HEADER_WITHIN} rows. Export it again with its data.")
    if len(rivals := [other.title for score, _, other in headers if found and score[0] == found]) > 1:
        raise InputError(
            f"The sheets {', '.join(map(repr, rivals))} of {path} all have these columns. "
            "Pass those that you mean, as in pandas.read_excel(path, sheet_name=...)."
        )
    rows = enumerate(sheet.values, 1)
    header = ["" if cell is None else str(cell) for cell in next(islice(rows, position, None))[1]]
    if not found:
        refuse_no_header(header, path)
    body = {}
    for number, row in rows:
        if any(cell is not None for cell in row):
            body[number] = [*row[: len(header)], *[None] * (len(header) - len(row))]
            limits.check_size(len(body), len(header), str(path))
    frame = pd.DataFrame(list(body.values()), index=list(body), columns=header).infer_objects()
    notes = [f"Read the sheet {sheet.title!r}."] * (len(headers) > 1)
    notes += [f"The header is in row {position + 1}; skipped {counted(position, 'row')} above it."] * (position > 0)
    return Table(frame, "workbook", notes=notes)
