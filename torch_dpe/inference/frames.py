"""A result's rows as a DataFrame, or as lines of text."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ..errors import require

Row = dict[str, Any]
Leading = Mapping[str, Sequence[Any]]  # columns under the user's own names, to go first


def as_columns(rows: Sequence[Row], leading: Leading | None = None) -> dict[str, list[Any]]:
    """A user's column that is named like one of ours, such as "value", keeps its place under a longer name."""
    ours = {name: [row.get(name) for row in rows] for name in dict.fromkeys(key for row in rows for key in row)}
    return {f"{name} (column)" if name in ours else name: list(x) for name, x in (leading or {}).items()} | ours


def as_frame(rows: Sequence[Row], leading: Leading | None = None) -> Any:
    return require("pandas", "tables").DataFrame(as_columns(rows, leading))


def as_lines(rows: Sequence[Row], leading: Leading | None = None) -> list[str]:
    columns = []
    for name, values in as_columns(rows, leading).items():
        cells = [name, *map(_cell, values)]
        align = str.ljust if isinstance(values[0], str | bool) else str.rjust
        columns.append([align(cell, max(map(len, cells))) for cell in cells])
    return [f"  {'  '.join(cells)}".rstrip() for cells in zip(*columns, strict=True)]


def _cell(value: Any) -> str:
    return "" if value is None else f"{value:.5g}" if isinstance(value, float) else str(value)
