"""Where the work is done. The estimators' sums need float64, which not every accelerator has."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from ..errors import InputError

CPU = torch.device("cpu")


def working_device(name: torch.device | str | None, policy: Any = None) -> torch.device:
    """The device asked for. Otherwise that of the `policy` if it is CUDA's, and the CPU if not.

    A policy is called on its own device either way.
    """
    if name is None:
        parameter = next(iter(policy.parameters()), None) if isinstance(policy, torch.nn.Module) else None
        return parameter.device if parameter is not None and parameter.is_cuda else CPU
    try:
        device = torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"device {name!r} cannot be used here ({error}). Use 'cpu'.") from error
    if not has_float64(device):
        raise InputError(
            f"device {name!r} has no float64, which the estimators' sums need. Leave device out: the policy is "
            "then called where it is, and the rest is done on the CPU."
        )
    return device


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn off the caller's autocast for a while. The fits choose their own precision, and the estimates need it."""
    with ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps", "xpu")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def has_float64(device: torch.device) -> bool:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True
