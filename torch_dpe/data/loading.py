"""`load`: from whatever the user has to a Dataset."""

from typing import Any

import numpy as np
import torch

from .dataset import Dataset


def load(source: Any, *, action_bounds: Any = None, dtype: torch.dtype = torch.float32) -> Dataset:
    """Read logged episodes from a mapping of arrays or an .npz file."""
    if isinstance(source, Dataset):
        return source
    arrays = source if hasattr(source, "keys") else np.load(source)
    get = lambda key: torch.as_tensor(arrays[key]).to(dtype) if key in arrays else None  # noqa: E731
    terminals = torch.as_tensor(arrays["terminals"]).bool()
    timeouts = torch.as_tensor(arrays["timeouts"]).bool() if "timeouts" in arrays else torch.zeros_like(terminals)
    actions = get("actions")
    bounds = None
    if action_bounds is not None:
        bounds = tuple(torch.as_tensor(b, dtype=dtype).expand(actions.shape[1]) for b in action_bounds)
    return Dataset(get("observations"), actions, get("rewards"), terminals, timeouts & ~terminals,
                   get("log_probs"), get("next_observations"), action_bounds=bounds)
