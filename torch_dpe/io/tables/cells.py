"""What a cell's text means: a number, a label, a flag, or nothing."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from . import quick
from .table import Table, fold

TOP = 1_000  # rows, which mostly show what a column is
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "<na>", "nat"}
# These may be real categories, so they mean "missing" only among numbers.
NO_NUMBER = MISSING | {
    "none",
    "-",
    "--",
    "–",
    "—",
    "?",
    ".",
    "#div/0!",
    "#value!",
    "#ref!",
    "#name?",
    "#num!",
    "#null!",
}
TRUTH = {"true": 1.0, "false": 0.0}
FLAGS = TRUTH | {"yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0, "t": 1.0, "f": 0.0}

# Not NFKC, which would turn 10² into 102.
_PLAIN = str.maketrans("０１２３４５６７８９．，－＋−–\xa0\u202f\u2009’", "0123456789.,-+--   '")
_DIGITS = re.compile("0*([0-9]+)")  # without leading zeros


def _pattern(decimal: str, thousands: str) -> str:
    groups = "|".join(rf"[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+" for mark in (thousands, " ", "'"))
    return rf"[-+]?(?:(?:[0-9]+|{groups})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"


NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_text(column: pd.Series) -> bool:
    return not (pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM") or column.dtype.kind == "c"


def text(column: pd.Series) -> pd.Series:
    """Trimmed strings, with "" for nothing."""
    try:
        column = column.astype("string")
    except UnicodeDecodeError:  # raw bytes, such as a picture's
        column = column.map(str, na_action="ignore").astype("string")
    return column.fillna("").str.strip(" \t\r\n\0\xa0\u3000\u200b\ufeff")


def absent(column: pd.Series, marks: set[str] = MISSING) -> pd.Series:
    return text(column).str.lower().isin(marks) if is_text(column) else column.isna()


def _tidy(column: pd.Series) -> pd.Series:
    """Text with ASCII digits, and a leading minus for each of the ways to write one."""
    cells = text(column)
    odd = cells.str.contains(r"[^ -~]|\)$|-$").astype(bool)
    if odd.any():
        plain = cells[odd].str.translate(_PLAIN)
        cells = cells.mask(odd, plain.str.replace(r"^\(([\d., ']+)\)$|^([\d., ']+)-$", r"-\1\2", regex=True))
    return cells


def is_number(column: pd.Series) -> pd.Series:
    """Which cells are numbers under either decimal mark."""
    if not is_text(column):
        return column.notna() & (column.dtype.kind not in "mM")
    cells = _tidy(column).str.lower()
    return cells.str.fullmatch(f"(?:{NUMBER['.']}|{NUMBER[',']}|true|false|[-+]?inf(?:inity)?)").astype(bool)


def find_decimal(table: Table, columns: Iterable[pd.Series], given: str | None) -> str:
    """The decimal mark that the table's numbers show. 1,234 and 1.234 alone show nothing."""
    if given is not None:
        if given not in NUMBER:
            raise InputError(f"decimal is {given!r}. Give '.' or ','.")
        table.reading |= {"decimal": given, "separator": table.separator}
        return given
    proof: dict[str, str] = {}
    doubt: dict[str, str] = {}

    def search(column: pd.Series) -> None:
        cells = _tidy(column)
        fits = {mark: cells.str.fullmatch(pattern).astype(bool) for mark, pattern in NUMBER.items()}
        for mark, other in (".,", ",."):
            either = fits[mark] & fits[other] & cells.str.contains(mark, regex=False).astype(bool)
            for found, where in ((proof, fits[mark] & ~fits[other]), (doubt, either)):
                if mark not in found and where.any():
                    found[mark] = table.cell(column, where)

    for column in filter(is_text, columns):
        search(column.iloc[:TOP])
        # Plain numbers with a mark that is proven already have nothing to add.
        if len(column) > TOP and not any(quick.numbers(column, mark) is not None for mark in proof):
            search(column[~text(column).duplicated()])
    if len(proof) == 2:
        raise InputError(f"The table mixes decimal marks. {proof['.']}. {proof[',']}. Use one mark throughout.")
    usual = table.usual.get("decimal")
    # The earlier table's mark settles it only for a file of the same kind.
    alike = table.frame.shape[1] == 1 or table.separator == table.usual.get("separator")
    shown = next(iter(proof), usual if alike else None)
    if not shown and (unsure := doubt.get(",") or ((table.separator == ";" or usual == ",") and doubt.get("."))):
        raise InputError(f"{unsure}, whose mark may be for decimals or thousands. Give decimal='.' or decimal=','.")
    decimal, thousands = (",", ".") if shown == "," else (".", ",")
    if shown:
        table.reading |= {"decimal": shown, "separator": table.separator}
    if "," in proof:
        table.notes.append(f"Read commas as decimal marks. {proof[',']}.")
    if thousands in doubt:
        table.notes.append(f"Read {thousands!r} as a mark of thousands. {doubt[thousands]}.")
    return decimal


def numbers(
    table: Table, column: pd.Series, decimal: str, remedy: str = "", words: dict[str, float] = TRUTH
) -> pd.Series:
    """Floats, with NaN for missing values. Anything else that is not a finite number is refused."""
    if (plain := quick.numbers(column, decimal)) is not None:
        return pd.Series(plain, column.index, name=column.name, copy=False)
    if is_text(column) or column.dtype.kind in "mM":
        cells = _tidy(column)
        valid = cells.str.fullmatch(NUMBER[decimal]).astype(bool)
        bare = cells.where(valid, "nan").str.replace("[, ']" if decimal == "." else "[. ']", "", regex=True)
        values = bare.str.replace(",", ".", regex=False).astype(float)
        if not valid.all():
            values = values.fillna(cells[~valid].str.lower().map(words).astype(float))
        wrong = np.isinf(values) | (values.isna() & ~absent(column, NO_NUMBER))
    else:
        values = pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=column.name)
        wrong = np.isinf(values)
    if wrong.any():
        raise InputError(
            f"{table.cell(column, wrong)}, which is not a finite number. "
            f"Correct it, or delete the {table.unit} if it holds units or remarks.{remedy}"
        )
    return values


def labels(column: pd.Series) -> pd.Series:
    """Text for ids and categories, the same whether a whole number was saved as 7 or 7.0."""
    cells = text(column)
    codes, distinct = pd.factorize(cells)
    return pd.Series(np.array([_label(cell) for cell in distinct], object)[codes], column.index, name=column.name)


def _label(cell: str) -> str:
    if re.fullmatch(r"-?[0-9]+([.,]0+|([.,][0-9]+)?[eE][-+][0-9]{1,2})", cell):
        number = Decimal(cell.replace(",", "."))
        if number == int(number):
            return str(int(number))
    return " ".join(unicodedata.normalize("NFC", cell).split())


def natural(label: str) -> tuple[list[Any], str]:
    """A sort key that puts P2 before P10."""
    parts: list[Any] = _DIGITS.split(fold(label))
    parts[1::2] = [(len(digits), digits) for digits in parts[1::2]]
    return parts, label
