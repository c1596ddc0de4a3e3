"""Episodes that share a shop, a ward or a user."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..errors import InputError
from ..io.columns import as_labels
from .dataset import Dataset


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
