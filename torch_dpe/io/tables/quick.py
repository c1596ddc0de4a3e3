"""Arrow's parsers, for text so clean that they must agree with the careful ones. Otherwise each gives None."""

import codecs
import csv
import re
from typing import Any

import numpy as np
import pandas as pd

try:
    import pyarrow as arrow
    from pyarrow import compute
    from pyarrow import csv as arrow_csv
except ImportError:
    arrow = None

_BLANKS = ["", "NA", "NaN", "nan", "null", "NULL", "N/A", "n/a", "."]


def split(raw: bytes, encoding: str, separator: str, header: list[str], above: int) -> pd.DataFrame | None:
    """The cells after the first `above` lines, as text, if every line is one full record."""
    if arrow is None or separator == " " or len(header) < 2:
        return None
    raw = raw if encoding in ("utf-8", "utf-8-sig") else raw.decode(encoding).encode()
    if b"\0" in raw or (b"\r" in raw and raw.count(b"\r") != raw.count(b"\r\n")):
        return None
    start, stop = 0, len(raw)
    for _ in range(above):
        start = raw.find(b"\n", start) + 1 or stop
    while stop > start and raw[stop - 1] in b"\r\n":
        stop -= 1
    body, quoted = arrow.py_buffer(raw)[start:stop], raw.find(b'"', start) >= 0
    if raw.startswith(codecs.BOM_UTF8, start) or (quoted and not _well_quoted(body, separator)):
        return None
    names = [str(at) for at in range(len(header))]
    try:
        columns = arrow_csv.read_csv(
            body,
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
            arrow_csv.ParseOptions(delimiter=separator),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, arrow.large_string()), check_utf8=False),
        ).columns
    except arrow.ArrowInvalid:
        return None
    if (rows := len(columns[0])) != raw.count(b"\n", start, stop) + 1:  # blank lines would shift the numbering
        return None
    if any(compute.max(compute.binary_length(x)).as_py() > csv.field_size_limit() for x in columns):
        return None
    if raw.find(b" ", start) >= 0 and any(compute.any(compute.starts_with(x, " ")).as_py() for x in columns):
        if quoted:  # a cell keeps the spaces within its quotes, and loses those before them
            return None
        columns = [compute.utf8_ltrim(x, " ") for x in columns]
    if not "".join(x[0].as_py() for x in columns).strip():
        return None
    cells = {name: pd.arrays.ArrowStringArray(x) for name, x in zip(names, columns, strict=True)}
    return pd.DataFrame(cells, pd.RangeIndex(above + 1, above + 1 + rows), copy=False).set_axis(header, axis=1)


def _well_quoted(body: Any, separator: str) -> bool:
    """Whether quotes only ever enclose whole cells, on one line. Arrow would let other uses pass."""
    mark = re.escape(separator) if separator != "\t" else r"\t"
    cell = rf'(?:"(?:[^"\r\n]|"")*"|[^"{mark}\r\n]*)'
    ends = arrow.py_buffer(np.array([0, len(body)], np.int64))
    whole = arrow.Array.from_buffers(arrow.large_binary(), 1, [None, ends, body])
    return compute.match_substring_regex(whole, rf"\A{cell}(?:(?:{mark}|\r?\n){cell})*\z")[0].as_py()


def numbers(column: pd.Series, decimal: str) -> np.ndarray | None:
    """Floats, if every cell is blank or is a finite number with no mark but `decimal`."""
    if arrow is None or getattr(column.dtype, "storage", None) != "pyarrow" or column.dtype != "string":
        return None
    cells = arrow.array(column.array)
    for part in (cells[:100], cells):  # a failure is slow, and mostly shows at once
        if decimal == ",":
            if compute.any(compute.match_substring(part, ".")).as_py():
                return None
            part = compute.replace_substring(part, ",", ".")
        if compute.any(blank := compute.is_in(part, arrow.array(_BLANKS, part.type))).as_py():
            part = compute.if_else(blank, None, part)
        try:
            values = compute.cast(part, arrow.float64())
        except arrow.ArrowInvalid:
            return None
    return np.array(values) if compute.all(compute.is_finite(values), min_count=0).as_py() else None
