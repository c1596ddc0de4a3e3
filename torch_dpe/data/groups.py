"""Episodes that share a shop, a ward or a user."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..errors import InputError
from .layout import in_memory

if TYPE_CHECKING:
    from .dataset import Dataset


def as_labels(values: Any, name: str) -> np.ndarray:
    """One id for each entry: whole numbers where they all are, and otherwise text."""
    array = in_memory(values)
    array = array.reshape(-1) if array.ndim == 2 and array.shape[1] == 1 else array
    if array.ndim != 1:
        raise InputError(f"{name} has shape {list(array.shape)}. Give one id for each row, or for each episode.")
    if array.dtype.kind in "iu":
        return array
    if array.dtype.kind == "f" and (np.abs(array) < 2**53).all() and (array == array.round()).all():
        return array.astype(np.int64)
    labels = array.astype(str)
    if (gaps := np.isin(labels, ("", "nan", "None", "<NA>", "NaT"))).any():
        raise InputError(f"{name}, row {gaps.argmax()}, is missing. Give every row its id.")
    return labels


def with_groups(data: Dataset, groups: Any) -> Dataset:
    """`groups` holds an id for each row, or for each episode."""
    labels = as_labels(groups, "groups")
    if len(labels) == len(data):
        inside = ~(data.terminals | data.timeouts).numpy()[:-1]
        if (changes := inside & (labels[1:] != labels[:-1])).any():
            row = int(changes.argmax())
            raise InputError(
                f"An episode spans two groups: rows {row} and {row + 1}, as loaded, are in {str(labels[row])!r} and "
                f"{str(labels[row + 1])!r}. Give groups= something that each episode keeps, or end the episode there."
            )
        labels = labels[data.offsets[:-1].numpy()]
    elif len(labels) != data.num_episodes:
        raise InputError(
            f"groups has {len(labels):,} ids, but the data have {len(data):,} rows in {data.num_episodes:,} episodes. "
            "Give one for each row, or for each episode."
        )
    # Numbered as they first appear, so that the spelling of the ids plays no part.
    names, first, codes = np.unique(labels, return_index=True, return_inverse=True)
    order = first.argsort()
    metadata = data.metadata | {"group_names": names[order].astype(str).tolist()}
    return replace(data, groups=torch.from_numpy(order.argsort()[codes]), metadata=metadata)
