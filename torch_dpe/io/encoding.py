"""New observations in the column order of the data that a policy was trained on."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from .lags import widen
from .layout import arrange, as_array, column_names
from .memory import side_by_side


def encode(observations: Any, metadata: Mapping[str, Any], actions: Any = None) -> Tensor:
    """Float64 `[N, S]`, from nothing but a data set's `metadata`, which is plain JSON.

    With a history, a table brings its own actions and episodes. Arrays are one episode, and need its `actions`.
    """
    history, table = metadata.get("history", 0), "observation_columns" in metadata
    if actions is not None and (table or not history):
        raise InputError("actions= is only for arrays, in data that were loaded with history=. Leave it out.")
    if table:
        from .tables.new_rows import encode_rows  # imports pandas

        return encode_rows(observations, metadata)
    if "observation_layout" not in metadata:
        raise InputError("These data have no saved order of observations. Make them with `load`.")
    current = torch.tensor(side_by_side(_parts(observations, metadata["observation_layout"]), np.dtype("float64")))
    if not history:
        return current
    taken = _taken(actions, len(current), len(metadata["action_names"]), history)
    return widen(current, taken, torch.arange(len(current)), history)


def _parts(observations: Any, layout: list[dict[str, Any]]) -> list[Any]:
    if hasattr(observations, "columns") and layout[0]["path"]:  # a frame, with vectors in its cells
        observations = {name: list(observations[name]) for name in observations.columns}
    flat = getattr(observations, "shape", ())[1:] == (len(column_names("", layout)),)
    if flat:  # whatever their structure was
        return [as_array(observations, "observations")]
    return arrange(observations, "observations", layout)


def _taken(actions: Any, count: int, width: int, history: int) -> Tensor:
    """The actions as `[count, width]`. The last plays no part in any history, so it may be left out."""
    given = np.zeros(0) if actions is None else np.asarray(as_array(actions, "actions"), float)
    if actions is None or len(given) not in (count - 1, count) or given.size != len(given) * width:
        raise InputError(
            f"These data have history={history}. Give one episode's observations so far, in order, and the actions "
            f"between them, here of shape {[count - 1, width]}, as in encode(observations, actions=actions)."
        )
    return torch.from_numpy(np.vstack([given.reshape(-1, width), np.zeros((count - len(given), width))]))
