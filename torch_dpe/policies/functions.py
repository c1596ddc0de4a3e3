"""Plain functions, written for tensors or for NumPy arrays."""

import copy
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import InputError
from .tracing import Traced, for_any_batch


class Function:
    """Calls a function with tensors, or with arrays if the first call shows that it needs them."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.call: Callable[..., Any] | None = None

    def __call__(self, *inputs: Tensor) -> Any:
        if self.call is not None:
            return self.call(*inputs)
        with_arrays = partial(_with_arrays, self.function)
        try:
            with warnings.catch_warnings():
                # NumPy's own functions half accept a tensor, with this warning.
                warnings.filterwarnings("error", "__array", DeprecationWarning)
                actions = self.function(*(x.clone() for x in inputs))
            self.call = self.function
        except InputError:
            raise
        except Exception as first:
            try:
                actions = with_arrays(*inputs)
            except Exception as second:
                if isinstance(first, DeprecationWarning):  # a network, with some NumPy after it
                    self.call = self.function
                    return self.function(*inputs)
                # Report the attempt that got further. The other stays in the traceback.
                if _wanted_arrays(first) and "not numpy.ndarray" not in str(second):
                    raise
                raise first from second
            if isinstance(actions, Tensor) and not _wanted_arrays(first):  # torch code, whose error was real
                raise
            self.call = with_arrays
        return actions

    def traced(self, *inputs: Tensor) -> Any:
        """For an export, once a call has shown what the function takes."""
        return self.function(*(inputs if self.call is self.function else map(Traced, inputs)))


def _with_arrays(function: Callable[..., Any], *inputs: Tensor) -> Any:
    return function(*(x.numpy(force=True) for x in inputs))


def _wanted_arrays(error: Exception) -> bool:
    """Whether the tensor itself was the trouble, as with `x.astype(...)` or `torch.from_numpy(x)`."""
    if isinstance(error, AttributeError):
        return isinstance(error.obj, Tensor) and hasattr(np.ndarray, error.name or "")
    return any(sign in str(error) for sign in ("__array", "ndarray", "invalid combination of arguments"))


class _Module(nn.Module):
    def __init__(self, function: Callable[..., Any], time_varying: bool) -> None:
        super().__init__()
        self.function, self.time_varying = Function(function), time_varying

    def forward(self, observations: Tensor, *steps: Tensor) -> Tensor:
        if torch.compiler.is_exporting():
            return for_any_batch(self.function.traced, observations, *steps)
        actions = self.function(observations, *steps)
        return actions if isinstance(actions, Tensor) else observations.new_tensor(np.asarray(actions))


def as_module(policy: Callable[..., Any], time_varying: bool) -> nn.Module:
    """A module that acts the same. It shares the policy's weights, but marks can be put on it without changing that."""
    return copy.copy(policy) if isinstance(policy, nn.Module) else _Module(policy, time_varying)
