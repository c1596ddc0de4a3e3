"""Each episode's group, such as its shop or ward, and its weight."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..errors import InputError
from ..io.columns import as_labels, one_column
from .dataset import Dataset


def with_groups(data: Dataset, groups: Any) -> Dataset:
    """`groups` holds an id for each row, or for each episode."""
    labels = _by_episode(data, as_labels(groups, "groups"), "groups", "ids")
    # Numbered as they first appear, so that the spelling of the ids plays no part.
    names, first, codes = np.unique(labels, return_index=True, return_inverse=True)
    order = first.argsort()
    metadata = data.metadata | {"group_names": names[order].astype(str).tolist()}
    return replace(data, groups=torch.from_numpy(order.argsort()[codes]), metadata=metadata)


def with_weights(data: Dataset, weights: Any) -> Dataset:
    """`weights` holds a number for each row, or for each episode."""
    if data.unfinished_starts is not None:
        raise InputError(
            "Some episodes were lost before any outcome, and need weights too. Give weights= with the table."
        )
    values = np.array(one_column(weights, "weights"), float).reshape(-1)
    if (wrong := ~((values >= 0) & (values <= torch.finfo(data.rewards.dtype).max))).any():
        raise InputError(f"weights, row {wrong.argmax()}, is {values[wrong][0]}. Give a finite number, 0 or more.")
    if not values.any():
        raise InputError("Every weight is 0, so no episode counts. Give weights= how much each one counts.")
    return replace(data, weights=torch.from_numpy(_by_episode(data, values, "weights", "numbers")).to(data.rewards))


def _by_episode(data: Dataset, values: np.ndarray, name: str, kind: str) -> np.ndarray:
    if len(values) == len(data):
        inside = ~(data.terminals | data.timeouts).numpy()[:-1]
        if (changes := inside & (values[1:] != values[:-1])).any():
            row = int(changes.argmax())
            raise InputError(
                f"An episode spans two {name}: rows {row} and {row + 1}, as loaded, have {str(values[row])!r} and "
                f"{str(values[row + 1])!r}. Give {name}= something that each episode keeps, or end the episode there."
            )
        return values[data.offsets[:-1].numpy()]
    if len(values) != data.num_episodes:
        raise InputError(
            f"{name} has {len(values):,} {kind}, but the data have {len(data):,} rows in {data.num_episodes:,} "
            "episodes. Give one for each row, or for each episode."
        )
    return values
