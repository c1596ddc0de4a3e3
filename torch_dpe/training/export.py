"""`export`: a policy as one file that runs without torch_dpe."""

import os
from pathlib import Path
from typing import Any

import torch

from ..data.codebook import bounds_in
from ..data.dataset import Dataset
from ..errors import InputError
from ..io.outputs import check_replaceable
from ..policies.origin import origin_of
from .choosing import chosen_policy
from .exported import is_export, read_exported, write_exported
from .saving import is_part_of_a_policy

__all__ = ["export", "read_exported"]


@torch.inference_mode(False)
def export(
    policy: Any,
    path: str | os.PathLike[str],
    *,
    safe: bool | None = None,
    observations: Any = None,
    action_bounds: Any = None,
) -> Path:
    """Write a policy as ONNX (.onnx) or as a torch.export program (.pt2), with its scaling and bounds inside.

    The file maps float32 `observations` [N, S], and int64 `steps` [N] if the policy takes them, to float32
    `actions` [N, A]. It is written only once it has been read back and found to agree with the policy, and
    replaces nothing but an earlier export.

    The columns' names and encoding go beside it, as in `policy.onnx.json`, if the policy is a run's or the
    `observations` are a table's.

    Args:
        policy: A Run or its folder, which stand for the run's safe policy; or any policy.
        safe: False takes a run's last round. So does the default, for a run that was asked for no verdict.
        observations: Example rows [N, S], or a Dataset. Needed unless the policy is a run's or has an
            `observation_size`.
        action_bounds: `(low, high)` or a Box, to clip the actions to. The default is the Dataset's, or the run's.
    """
    path = Path(path).expanduser()
    if is_part_of_a_policy(path):
        raise InputError(f"{path} is one of a run's own files. Give another name.")
    check_replaceable(path, is_export, [policy] if isinstance(policy, str | os.PathLike) else [])
    policy = chosen_policy(policy, safe)
    if action_bounds is None and not isinstance(observations, Dataset) and (origin := origin_of(policy)):
        action_bounds = bounds_in(origin.codebook)  # as when the policy was valued
    write_exported(policy, path, observations, action_bounds)
    return path
