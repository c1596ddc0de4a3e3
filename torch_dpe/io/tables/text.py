"""Delimited text as a table of strings.

Arrow splits a clean file, and the `csv` module any other, since it can say which line is at fault. pandas' parser
pads short rows, which would shift cells without a word.
"""

import csv
import io
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import TextIO

import pandas as pd

from ...errors import InputError
from ..charsets import find_encoding
from ..limits import reserve
from ..log import counted
from ..unpacking import blocks, head, measure
from . import limits, quick
from .table import Table, fold, refuse_no_header

SEPARATORS = (",", ";", "\t", "|", " ")
HEADER_WITHIN = 100  # records from the top
BLOCK = 100_000  # cells held as Python strings at a time
CELL_BYTES = 24  # the least that a cell takes, beside its text, on its way to a number


def read_text(path: Path, wanted: Sequence[str], encoding: str | None) -> Table:
    """The separator and the header are those under which most of the `wanted` column names appear."""
    raw = _read_bytes(path)
    notes: list[str] = []
    encoding = find_encoding(raw, encoding, notes)
    lines = io.TextIOWrapper(io.BytesIO(raw), encoding)
    separator, position = _find_header(lines, wanted, path)
    lines.seek(0)
    top = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    header = next(islice(top, position, None))
    limits.check_size(raw.count(b"\n"), len(header), str(path))
    if not set(map(fold, wanted)).intersection(map(fold, header)):
        refuse_no_header(header, path)
    if position:
        notes.append(f"The header is on line {top.line_num}; skipped {counted(position, 'line')} above it.")

    frame = quick.split(raw, encoding, separator, header, top.line_num)
    if frame is None:
        frame = _split(lines, separator, header, top.line_num)
    return Table(frame, "text table", "line", separator, notes)


def _split(lines: TextIO, separator: str, header: list[str], above: int) -> pd.DataFrame:
    frames, records = [], _records(lines, separator, header, above)
    while block := list(islice(records, BLOCK // len(header))):
        numbers, rows = zip(*block, strict=True)
        frames.append(pd.DataFrame(list(rows), index=list(numbers), columns=header, dtype="string"))
    return pd.concat(frames) if frames else pd.DataFrame(columns=header, dtype="string")


def _read_bytes(path: Path) -> bytes:
    """The whole text, once its size is known to be bearable."""
    size, lines = measure(path, limits.TEXT_BYTES)
    start = head(path)
    separators = max(start.count(mark.encode()) for mark in SEPARATORS[:-1]) or start.count(b" ")
    columns = 1 + separators // max(start.count(b"\n") or start.count(b"\r"), 1)
    if size > len(start):  # otherwise the header will give the exact count
        limits.check_size(lines, columns, str(path))
    reserve(3 * size + CELL_BYTES * min(lines * columns, size))
    return b"".join(blocks(path))


def _find_header(lines: TextIO, wanted: Sequence[str], path: Path) -> tuple[str, int]:
    names = {fold(name) for name in wanted}
    best, found = (0, False, 0), None
    for separator in SEPARATORS:
        lines.seek(0)
        try:
            for position, record in enumerate(
                islice(csv.reader(lines, delimiter=separator, skipinitialspace=True), HEADER_WITHIN)
            ):
                cells = [fold(cell) for cell in record if cell.strip()]
                # A title may mention the columns too, so spaces separate only where nothing else does.
                score = (len(names.intersection(cells)), separator != " " and len(cells) > 1, len(cells))
                if score > best and (score[0] or score[1]):
                    best, found = score, (separator, position)
        except csv.Error:
            continue  # not with this separator; if it is the right one, reading the body will say what is wrong
    if found is None:
        raise InputError(
            f"{path} is in no known format, and its first {HEADER_WITHIN} lines hold no table header. Give a table "
            "with named columns and commas, semicolons or tabs between them, or a Parquet, .npz or HDF5 file."
        )
    return found


def _records(lines: TextIO, separator: str, header: list[str], above: int) -> Iterator[tuple[int, list[str]]]:
    """Each record that is not blank, with the number of its first line."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    named = max(at for at, name in enumerate(header) if name.strip()) + 1
    width, line = None, above + 1
    try:
        for record in reader:
            if len(record) != width and "".join(record).strip() and not _is_remark(record):
                # Every row may end with a separator that the header lacks, or the reverse; but all alike.
                if width is not None or len(record) < named or "".join(record[len(header) :]).strip():
                    raise _wrong_width(line, record, width or len(header), separator)
                width = len(record)
            if len(record) == width:
                if "".join(record[len(header) :]).strip():
                    raise _wrong_width(line, record, len(header), separator)
                yield line, record if width == len(header) else (record + [""] * len(header))[: len(header)]
            line = above + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} cannot be split into cells ({error}). Close its quotes, and double a quote inside a cell."
        ) from error


def _is_remark(record: list[str]) -> bool:
    return len(record) == 1 and record[0].startswith(("# ", "```", "\x1a"))


def _wrong_width(line: int, record: list[str], width: int, separator: str) -> InputError:
    remedy = f"Put quotes around cells that contain {separator!r}." if len(record) > width else "Complete or delete it."
    start = separator.join(record)[:60]
    return InputError(
        f"Line {line} ({start!r}) has {counted(len(record), 'cell')}, where {width} are expected. {remedy}"
    )
