"""A data set with earlier steps in its observations, and without them."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral

import torch

from ..errors import InputError
from ..io import limits
from ..io.lags import advance, widen
from .dataset import Dataset


def checked_history(history: int) -> int:
    if isinstance(history, bool) or not isinstance(history, Integral) or history < 0:
        raise InputError(f"history is {history!r}. Give the number of earlier steps that matter, such as 2.")
    return int(history)


def with_history(data: Dataset, history: int) -> Dataset:
    """`data` must have no history yet."""
    if history == 0:
        return data
    width = data.observations.shape[1]
    limits.check_history(len(data), width + history * (width + data.actions.shape[1]), history)
    observations = widen(data.observations, data.actions, data.steps, history)
    successors = None if data.successors is None else advance(observations, data.actions, data.successors)
    if successors is not None:
        unknown = data.offsets[1:][~data.final_known] - 1
        successors[unknown] = observations[unknown]
    names = data.metadata.get("observation_names") or [f"observation[{at}]" for at in range(width)]
    actions = data.metadata.get("action_names") or [f"action[{at}]" for at in range(data.actions.shape[1])]
    past = [f"{name} (t-{lag})" for lag in range(1, history + 1) for name in names + actions]
    # The metadata repeat the history, since they alone must be enough to encode new rows.
    metadata = data.metadata | {"observation_names": names + past, "action_names": actions, "history": history}
    if (starts := data.unfinished_starts) is not None:
        none = starts.new_zeros(len(starts), data.actions.shape[1])
        data = replace(
            data, unfinished_starts=widen(starts, none, torch.zeros(len(starts), dtype=torch.int64), history)
        )
    return replace(data, observations=observations, successors=successors, history=history, metadata=metadata)


def without_history(data: Dataset) -> Dataset:
    """A view of the current observations alone."""
    if data.history == 0:
        return data
    width = (data.observations.shape[1] - data.history * data.actions.shape[1]) // (data.history + 1)
    metadata = {key: value for key, value in data.metadata.items() if key != "history"}
    if "observation_names" in metadata:
        metadata["observation_names"] = metadata["observation_names"][:width]
    wide = {name: getattr(data, name) for name in ("observations", "successors", "unfinished_starts")}
    narrow = {name: x[:, :width] for name, x in wide.items() if x is not None}
    return replace(data, **narrow, history=0, metadata=metadata)
