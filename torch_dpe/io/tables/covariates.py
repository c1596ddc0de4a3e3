"""Observation columns as numbers, by a plan that is saved with the data.

The plan is a JSON list with an entry for each column: its `name`; `levels` if it is categorical, with `exact` if
every spelling is a category of its own and `coded` if they are all numbers; and `fill` if it had missing values,
which adds a column that marks them.
"""

from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ..limits import reserve
from . import cells, limits
from .table import Table, fold, listed

Plan = list[dict[str, Any]]

QUANTITY = r"(?:array|tensor)?[-+<>=~≤≥$€£¥(\[ ]*[.,]?[0-9]"  # 5 kg, <0.1, $3, 12%, 2024-01-31, [0.1, 0.2]


def outline(table: Table, column: pd.Series, declared: bool) -> dict[str, Any]:
    """A column's entry so far: whether it is categorical. One number in it makes it numeric, lest a typo hide."""
    if declared or isinstance(column.dtype, pd.CategoricalDtype):
        entry = {"name": column.name, "levels": [], "exact": True}
        marks, numbers = cells.absent(column, cells.NO_NUMBER), cells.is_number(column)
        return entry | {"coded": True} if numbers.any() and (marks | numbers).all() else entry
    if cells.is_number(column.iloc[: cells.TOP]).any():
        return {"name": column.name}
    present = ~cells.absent(column, cells.NO_NUMBER)
    if not present.any() or cells.is_number(column).any():
        return {"name": column.name}
    quantities = cells.text(column).str.match(QUANTITY).astype(bool)
    if 2 * quantities.sum() > present.sum():
        raise InputError(
            f"{table.cell(column, quantities)}, which looks like an amount, a date or a vector. "
            f"Convert it to plain numbers, one a cell, or if it holds categories give categorical=[{column.name!r}]."
        )
    return {"name": column.name, "levels": [], "exact": False}


def values(table: Table, column: pd.Series, entry: dict[str, Any], decimal: str) -> pd.Series:
    """Floats or labels, with NaN where they are missing."""
    if "levels" in entry:
        marks = cells.NO_NUMBER if "coded" in entry else {""} if entry["exact"] else cells.MISSING
        return cells.labels(column).mask(cells.absent(column, marks))
    return cells.numbers(
        table, column, decimal, f" If the column holds categories, give categorical=[{column.name!r}]."
    )


def complete(table: Table, entry: dict[str, Any], column: pd.Series) -> dict[str, Any]:
    """Add to an entry what depends on the rows that were kept."""
    if column.isna().all():
        raise InputError(f"Column {column.name!r} has no values. Leave it out of the observations.")
    if column.isna().any():
        entry = entry | {"fill": None if "levels" in entry else float(column.mean())}
    if "levels" not in entry:
        return entry
    counts = column.value_counts().to_dict()
    spellings: dict[str, list[str]] = {}
    for label in sorted(counts, key=lambda label: (-counts[label], len(label), not label.istitle(), label)):
        spellings.setdefault(_identity(entry, label), []).append(label)
    if len(spellings) > limits.LEVELS:
        raise InputError(
            f"Column {column.name!r} has {len(spellings):,} categories, past the limit of {limits.LEVELS:,}. "
            "Group them, or leave the column out if it holds ids or free text."
        )
    if not entry["exact"] and len(spellings) > max(20, len(column) / 2):
        raise InputError(
            f"Column {column.name!r} has {len(spellings):,} different texts in {len(column):,} rows, such as "
            f"{column.dropna().iloc[0][:60]!r}. Leave it out if they are ids or remarks, convert them if they are "
            f"amounts, or give categorical=[{column.name!r}]."
        )
    levels = sorted((group[0] for group in spellings.values()), key=cells.natural)
    table.notes.append(f"Column {column.name!r} is categorical, with one column for each of {listed(levels)}.")
    if merged := next((group for group in spellings.values() if len(group) > 1), None):
        table.notes.append(
            f"In column {column.name!r}, spellings such as {listed(merged)} are one category. "
            f"To keep them apart, give categorical=[{column.name!r}]."
        )
    return entry | {"levels": levels}


def names(plan: Plan) -> list[str]:
    result = []
    for entry in plan:
        result += [f"{entry['name']}={level}" for level in entry["levels"]] if "levels" in entry else [entry["name"]]
        result += [f"{entry['name']} is missing"] * ("fill" in entry)
    return result


def blocks(
    table: Table, plan: Plan, columns: list[pd.Series], carry: np.ndarray | None = None
) -> tuple[np.ndarray, ...]:
    """Encode `values` as matrices to be laid side by side. Those of 0 and 1 stay boolean, to spare memory.

    Given each row's episode as `carry`, a gap takes the episode's latest value.
    """
    rows, width = len(columns[0]), len(names(plan))
    limits.check_size(rows, width, "The encoded table")
    reserve(5 * rows * width)
    parts = []
    for entry, column in zip(plan, columns, strict=True):
        gaps = column.isna()
        if gaps.any() and "fill" not in entry:
            raise InputError(
                f"{table.cell(table.column(entry['name']), gaps)}. The data that set the encoding had no missing "
                "value there, so there is no way to mark one. Fill it in."
            )
        if carry is not None and gaps.any():
            column = column.groupby(carry).ffill()
        parts.append(_one_hot(table, entry, column) if "levels" in entry else column.fillna(entry.get("fill", 0.0)))
        parts += [gaps] * ("fill" in entry)
    return tuple(part if part.ndim == 2 else np.asarray(part)[:, None] for part in parts)


def _identity(entry: dict[str, Any], label: str) -> str:
    """What two spellings of one category share."""
    return label if entry["exact"] else fold(label).rstrip(".")


def _one_hot(table: Table, entry: dict[str, Any], column: pd.Series) -> np.ndarray:
    positions = {_identity(entry, level): at for at, level in enumerate(entry["levels"])}
    places, labels = pd.factorize(column)  # a gap's place is -1
    codes = np.array([*(positions.get(_identity(entry, label), -2) for label in labels), -1])[places]
    if (new := pd.Series(codes == -2, column.index)).any():
        raise InputError(
            f"{table.cell(column, new)}, a category that the data which set the encoding did not have. "
            f"Use one of {listed(entry['levels'])}."
        )
    return codes[:, None] == np.arange(len(positions))
