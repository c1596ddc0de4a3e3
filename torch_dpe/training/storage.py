"""Nested tensors and plain values in one versioned .npz file: atomic, checksummed and free of pickle."""

from __future__ import annotations

import hashlib
import json
import secrets
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..io.archive import Archive, write_archive

# Checkpoints of version 4 are sealed. Policies of version 2 hold their verdict, and may be a constant.
VERSIONS = {"checkpoint": 4, "policy": 2, "origin": 1, "sample of the logs": 1}
_INDEX = "index"


class DamagedError(InputError):
    """A file that was once ours can no longer be read."""


def write(path: Path, kind: str, state: Any, secret: bytes | None = None) -> None:
    """With a `secret` the tensors are sealed: only who has it can read them."""
    arrays: dict[str, np.ndarray] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, Tensor):  # as bytes, since NumPy lacks some of torch's types
            flat = value.detach().cpu().flatten().clone(memory_format=torch.contiguous_format)
            arrays[key := str(len(arrays))] = flat.view(torch.uint8).numpy()
            return {"tensor": key, "dtype": str(value.dtype).removeprefix("torch."), "shape": list(value.shape)}
        if isinstance(value, dict):  # as pairs, since JSON has only text keys
            return {"items": [[key, encode(item)] for key, item in value.items()]}
        return [encode(item) for item in value] if isinstance(value, list | tuple) else value

    index = {"kind": kind, "version": VERSIONS[kind], "state": encode(state)}
    if secret is not None:
        index["salt"] = salt = secrets.token_hex(16)
        arrays = {key: _masked(array, secret, salt + key) for key, array in arrays.items()}
    write_archive(path, arrays | {_INDEX: np.frombuffer(json.dumps(index).encode(), np.uint8)})


def _masked(content: np.ndarray, secret: bytes, name: str) -> np.ndarray:
    """SHAKE as a stream cipher. Masking twice gives the bytes back."""
    stream = hashlib.shake_256(secret + name.encode()).digest(len(content))
    return content ^ np.frombuffer(stream, np.uint8) if stream else content


def is_kind(path: Path, kind: str) -> bool:
    """Whether the file is one of ours, and not something else of that name."""
    try:
        return json.loads(Archive(path)[_INDEX].tobytes())["kind"] == kind
    except (ValueError, KeyError, TypeError, OSError):
        return False


def read(path: Path, kind: str, secret: bytes | None = None) -> Any:
    """Without their `secret`, sealed tensors come back as None."""

    def decode(value: Any) -> Any:
        if isinstance(value, dict) and "tensor" in value:
            content = archive[value["tensor"]]
            if "salt" in index:
                if secret is None:
                    return None
                content = _masked(content, secret, index["salt"] + value["tensor"])
            return torch.tensor(content).view(getattr(torch, value["dtype"])).view(value["shape"])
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
