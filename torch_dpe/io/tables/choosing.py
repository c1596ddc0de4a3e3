"""Whether a table holds single values in named columns, or the arrays of a library under their usual names."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..limits import left_out
from ..readers.arrays import KEYWORDS, read_arrays
from ..readers.flat import MARKS
from ..readers.names import NAMES, PART, REQUIRED, SEEN
from ..readers.reading import Reading
from ..readers.rllib import is_rllib, refuse_episode_blobs, refuse_packed
from ..readers.sequences import columns
from .cells import is_text
from .opening import open_tables
from .reader import ROLES, as_list, mark_names, read_table
from .table import Table
from .vectors import has_vectors, spread_vectors


def table_reading(sources: Sequence[Any], options: Mapping[str, Any], marks: Mapping[str, Any]) -> Reading:
    wanted = [name for role in ROLES for name in as_list(options.get(role))]
    wanted += [name for given in marks.values() for name in mark_names(given)]
    if like := options.get("like"):
        wanted += [entry["name"] for entry in like.get("observation_columns", [])] + like.get("action_names", [])
    table = open_tables(sources, wanted, options.get("encoding"), like)
    refuse_episode_blobs(table.names)
    if is_rllib(table.frame.columns) and len(table.frame) and table.source != "text table":
        refuse_packed(table.column("obs").iloc[0])
    if "like" in options or not _holds_arrays(table, options):
        spread_vectors(table, wanted)
        return Reading(read_table, (table,))
    if "observations" not in options and (unread := [name for name in table.unread if re.search(SEEN, name)]):
        raise left_out(unread, [name for name in table.frame.columns if name in NAMES["observations"] or PART in name])
    arrays = {str(name): _array(table.frame.iloc[:, at]) for at, name in enumerate(table.frame.columns)}
    return Reading(read_arrays, (arrays, table.source))


def _holds_arrays(table: Table, options: Mapping[str, Any]) -> bool:
    present = {str(name): table.frame.iloc[:, at] for at, name in enumerate(table.frame.columns)}
    usual = {role: [name for name in names if name in present] for role, names in NAMES.items()}
    usual["observations"] += [name for name in present if name.startswith(PART)]
    names = {role: as_list(options.get(role)) or usual[role] for role in REQUIRED}
    if table.source in ("text table", "workbook") or not all(names.values()) or options.keys() - set(KEYWORDS):
        return False
    if options.keys() >= set(REQUIRED):
        used = [present.get(name) for role in REQUIRED for name in names[role]]
        numeric = all(x is not None and (has_vectors(x) or not is_text(x)) for x in used)
        return numeric and any(map(has_vectors, used)) and not options.keys() & {"episode", "time"} and _marked(usual)
    if any(has_vectors(present[name]) for role in REQUIRED for name in names[role] if name in present):
        return True
    return _marked(usual) and not options.keys() & set(REQUIRED)


def _marked(usual: Mapping[str, list[str]]) -> bool:
    """The usual names are taken on trust only beside the usual marks of episodes."""
    return any(usual[role] for role in (*MARKS, "densities"))


def _array(column: pd.Series) -> Any:
    if not has_vectors(column):
        return column.to_numpy()
    if isinstance(column.iloc[0], Mapping):
        return columns([cell if isinstance(cell, Mapping) else {} for cell in column])
    cells = [_nested(cell) for cell in column]
    try:
        return np.array(cells)
    except ValueError:
        return cells  # ragged, as where each row holds a whole episode


def _nested(cell: Any) -> Any:
    """Arrow gives a matrix as an array of arrays."""
    return [_nested(part) for part in cell] if getattr(cell, "dtype", None) == np.dtype(object) else cell
