"""Encoded observations as the columns that the user knows: the inverse of `encoding.py`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, unknown
from ..io.names import fold

_OBSERVED = "Only the columns that were loaded as observations are kept."


@dataclass(frozen=True)
class Column:
    """One of the user's columns, and where it lies among the encoded ones."""

    name: str
    start: int
    levels: tuple[Any, ...] | None = None  # its categories, each with a column of 0 and 1
    marked: bool = False  # whether one more column marks its missing values

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + (1 if self.levels is None else len(self.levels)) + self.marked)

    def missing(self, observations: np.ndarray) -> np.ndarray:
        return (observations[:, self.span.stop - 1] > 0.5) & self.marked

    def codes(self, observations: np.ndarray) -> np.ndarray:
        """Each row's place among the levels, or one past them. A model's roll-outs need not be exactly 0 or 1."""
        count = len(self.levels or ())
        block = observations[:, self.start : self.start + count]
        return np.where(self.missing(observations) & (block.max(1) < 0.5), count, block.argmax(1))

    def values(self, observations: np.ndarray) -> np.ndarray:
        if self.levels is None:
            return as_written(observations[:, self.start])
        codes = self.codes(observations)
        if isinstance(self.levels[0], str):
            return np.array([*self.levels, None], object)[codes]
        return np.array([*self.levels, np.nan] if (codes == len(self.levels)).any() else self.levels)[codes]


def columns_of(metadata: Mapping[str, Any]) -> list[Column]:
    """Data that came from arrays have one column for each number."""
    if "observation_columns" not in metadata:
        return [Column(name, at) for at, name in enumerate(metadata["observation_names"])]
    plan, actions = metadata["observation_columns"], [{"name": name} for name in metadata["action_names"]]
    entries = [(entry, "") for entry in plan]
    entries += [(entry, f" (t-{lag + 1})") for lag in range(metadata.get("history", 0)) for entry in plan + actions]
    columns: list[Column] = []
    for entry, suffix in entries:
        levels = _typed(entry["levels"]) if "levels" in entry else None
        columns.append(Column(entry["name"] + suffix, columns[-1].span.stop if columns else 0, levels, "fill" in entry))
    return columns


def decode(observations: np.ndarray, columns: Sequence[Column]) -> dict[str, np.ndarray]:
    """Missing numbers stay filled, and a column such as `weight is missing` says where."""
    marks = {f"{column.name} is missing": column.missing(observations) for column in columns if column.marked}
    return marks | {column.name: column.values(observations) for column in columns}


def find_column(name: object, columns: Sequence[Column], kept: str = _OBSERVED) -> Column:
    """Names match as in `load`, whatever their letter case and spacing."""
    found = [x for x in columns if x.name == name] or [x for x in columns if fold(x.name) == fold(name)]
    if len(found) != 1:
        error = unknown("column", name, [column.name for column in columns])
        raise InputError(f"{error} {kept}")
    return found[0]


def find_divider(name: object, book: Mapping[str, Any], extras: Iterable[str]) -> Column:
    """An observation, or another column of the table. The others lie nowhere among the encoded ones: at -1."""
    kept = "Outcomes, actions and free text cannot divide episodes, and a saved data set has only its observations."
    return find_column(name, [*columns_of(book), *(Column(other, -1) for other in extras)], kept)


def as_written(values: np.ndarray) -> np.ndarray:
    """Float64, with the short decimals that float32 stood for. Otherwise a logged 0.1 would be above 0.1."""
    result = wide = values.astype(float)
    if values.dtype == np.float32:
        size = np.floor(np.log10(np.abs(wide) + (wide == 0)))
        for digits in (8, 7, 6):
            scale = 10.0 ** np.clip(digits - 1 - size, 0, 22)
            short = np.round(wide * scale) / scale
            result = np.where(short.astype(np.float32) == values, short, result)
    return result


def _typed(levels: Sequence[str]) -> tuple[Any, ...]:
    """Categories are saved as text. Those that were all numbers, or true and false, become so again."""
    if {level.lower() for level in levels} <= {"true", "false"}:
        return tuple(level.lower() == "true" for level in levels)
    try:
        numbers = tuple(float(level) if "." in level else int(level) for level in levels)
    except ValueError:
        return tuple(levels)
    return numbers if list(map(str, numbers)) == list(levels) else tuple(levels)  # a code such as 007 stays text
