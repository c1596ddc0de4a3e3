"""New observations in the column order of the data that a policy was trained on."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from .layout import arrange
from .memory import side_by_side


def encode(observations: Any, metadata: Mapping[str, Any]) -> Tensor:
    """Float64 `[N, S]`, from nothing but a data set's `metadata`, which is plain JSON."""
    if "observation_columns" in metadata:
        from .tables.reader import encode_rows  # imports pandas

        return torch.from_numpy(encode_rows(observations, metadata))
    if "observation_layout" not in metadata:
        raise InputError("These data have no saved order of observations. Make them with `load`.")
    parts = arrange(observations, "observations", metadata["observation_layout"])
    return torch.tensor(side_by_side(parts, np.dtype("float64")))
