"""A data set with more episodes, which are read as its own were."""

from contextlib import suppress
from typing import Any

import torch

from ..data.dataset import Dataset
from ..errors import InputError
from ..io.log import FITTED
from .building import converted
from .joining import join
from .load import load


def extended(data: Dataset, more: Any) -> Dataset:
    """`more` is anything that `load` reads."""
    # If the first episodes' propensities are fitted, so are these.
    fitted: dict[str, Any] = {"log_probs": FITTED} if data.log_probs is None else {}
    if isinstance(more, Dataset):
        more = load(more, **fitted)
    else:
        same = dict(action_bounds=data.action_bounds, continuing=data.continuing, history=data.history)
        more = _read_alike(data, more, same | fitted | {"dtype": torch.float64})
    return join([data, converted(more, data.rewards.dtype)])


def _read_alike(data: Dataset, source: Any, same: dict[str, Any]) -> Dataset:
    keywords: dict[str, Any] = {"costs": list(data.cost_names)}
    if data.columns:  # an earlier release saved only these of a table's keywords
        steps = data.metadata.get("step_columns", {})
        keywords |= {
            name: steps[name] for name in ("episode", "time") if steps.get(name) not in (None, [], ["(table)"])
        }
        keywords |= {"like": data, "rewards": data.metadata.get("reward_name")}
    try:
        return load(source, **keywords | data.metadata.get("keywords", {}) | same)
    except InputError:
        with suppress(InputError):  # a saved data set takes no keywords, and another kind of source has its own names
            if (found := load(source, **same)).columns == data.columns:
                return found
        raise
