"""Which episode and group each row of a table belongs to."""

import json
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...errors import InputError
from . import cells
from .table import Table, fold


def episode_numbers(table: Table, columns: Sequence[pd.Series]) -> np.ndarray:
    """Episodes numbered in the order of their ids, so that the order of rows plays no part."""
    ranks = np.column_stack([_ranks(table, column) for column in columns])
    return ranks[:, 0] if len(columns) == 1 else np.unique(ranks, axis=0, return_inverse=True)[1].reshape(-1)


def group_labels(table: Table, column: pd.Series) -> pd.Series:
    """Each row's group, checked as an episode's id is."""
    _ranks(table, column, "group")
    return cells.labels(column)


def joint_labels(columns: Sequence[pd.Series]) -> pd.Series:
    """One label from several, such as a hospital and its ward."""
    if len(columns) == 1:
        return columns[0]
    return pd.Series([json.dumps(labels, ensure_ascii=False) for labels in zip(*columns, strict=True)])


def _ranks(table: Table, column: pd.Series, kind: str = "episode") -> np.ndarray:
    places = pd.factorize(column.astype("string") if column.dtype == object else column, use_na_sentinel=False)[0]
    column = column.iloc[np.unique(places, return_index=True)[1]]  # each id's first row stands for the others
    if (gaps := cells.absent(column, cells.MISSING - {"na", "nat"})).any():  # those two may be someone's initials
        raise InputError(
            f"{table.cell(column, gaps)}. Every {table.unit} needs its {kind}'s id: fill it in (merged cells "
            f"leave such gaps), or delete the {table.unit} if it holds units or remarks."
        )
    if cells.is_text(column):
        rounded = cells.text(column).str.fullmatch(r"[0-9](?:[.,][0-9]{1,5})?[eE]\+(?:1[1-9]|[2-9][0-9])").astype(bool)
        if rounded.any():
            raise InputError(
                f"{table.cell(column, rounded)}: a spreadsheet has rounded the id, and may have merged it with others. "
                "Export the ids again as text."
            )
    labels = cells.labels(column)
    distinct = pd.Index(sorted(labels.unique(), key=cells.natural))
    if (twins := distinct.map(fold).duplicated()).any():
        label = distinct[twins][0]
        twin = next(other for other in distinct if fold(other) == fold(label))
        raise InputError(
            f"{table.cell(column, labels == label)}, which differs from the id {twin!r} only in letter case. "
            f"Spell them alike if they are one {kind}; if they are two, number the {kind}s instead."
        )
    return distinct.get_indexer(labels)[places]
