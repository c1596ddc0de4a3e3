"""CSV files in which text stays text."""

import csv
import re
from collections.abc import Iterable, Mapping
from typing import Any, TextIO

_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_FORMULA = re.compile(r"\s*[-+=@＝＋－＠]|[\t\r\n]")


def as_text(cell: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def write_csv(file: TextIO, columns: Mapping[Any, Iterable[Any]]) -> None:
    rows = [columns.keys(), *zip(*columns.values(), strict=True)]
    # A spreadsheet may split on semicolons or tabs instead, so cells that hold those are quoted too.
    plain, quoted = (csv.writer(file, lineterminator="\n", quoting=x) for x in (csv.QUOTE_MINIMAL, csv.QUOTE_ALL))
    for row in rows:
        cells = [as_text(cell) for cell in row]
        (quoted if any(isinstance(x, str) and re.search(r"[;\t\r]", x) for x in cells) else plain).writerow(cells)
