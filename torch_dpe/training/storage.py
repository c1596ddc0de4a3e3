"""Nested tensors and plain values in one versioned .npz file: atomic, checksummed and free of pickle."""

from __future__ import annotations

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..io.archive import Archive, write_archive

VERSIONS = {"checkpoint": 3, "policy": 1, "sample of the logs": 1}
_INDEX = "index"


class DamagedError(InputError):
    """A file that was once ours can no longer be read."""


def write(path: Path, kind: str, state: Any) -> None:
    arrays: dict[str, np.ndarray] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, Tensor):  # as bytes, since NumPy lacks some of torch's types
            flat = value.detach().cpu().flatten().clone(memory_format=torch.contiguous_format)
            arrays[key := str(len(arrays))] = flat.view(torch.uint8).numpy()
            return {"tensor": key, "dtype": str(value.dtype).removeprefix("torch."), "shape": list(value.shape)}
        if isinstance(value, dict):  # as pairs, since JSON has only text keys
            return {"items": [[key, encode(item)] for key, item in value.items()]}
        return [encode(item) for item in value] if isinstance(value, list | tuple) else value

    index = json.dumps({"kind": kind, "version": VERSIONS[kind], "state": encode(state)})
    write_archive(path, arrays | {_INDEX: np.frombuffer(index.encode(), np.uint8)})


def read(path: Path, kind: str) -> Any:
    def decode(value: Any) -> Any:
        if isinstance(value, dict) and "tensor" in value:
            return torch.tensor(archive[value["tensor"]]).view(getattr(torch, value["dtype"])).view(value["shape"])
        if isinstance(value, dict):
            return {key: decode(item) for key, item in value["items"]}
        return [decode(item) for item in value] if isinstance(value, list) else value

    try:
        archive = Archive(path)
        index = json.loads(archive[_INDEX].tobytes())
        found = index["kind"], index["version"]
        if found[0] == kind and found[1] <= VERSIONS[kind]:  # `Ascent` and `MPGK` upgrade what is older
            return decode(index["state"])
    except (ValueError, KeyError, TypeError, AttributeError, RuntimeError, zipfile.BadZipFile, OSError) as error:
        raise DamagedError(f"{path} is damaged, or is not a torch_dpe {kind} ({error}).") from error
    if found[0] != kind:
        raise InputError(f"{path} is a {found[0]}, not a {kind}. Give the run's folder.")
    raise InputError(f"{path} has format version {found[1]}, from a later torch_dpe. Upgrade torch_dpe to open it.")
