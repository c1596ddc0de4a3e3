"""How a data set's columns were encoded, as plain JSON that can be kept beside a policy."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

import torch

from ..errors import InputError
from ..io.atomic import write_file
from ..io.outputs import holds
from .dataset import Dataset

FILE = "encoding.json"  # in a run's folder
KIND = "torch_dpe encoding"
VERSION = 2  # 2 added `reading`, `action_ranges` and `verdict`, each of which may be absent
_KEYS = ("observation_columns", "observation_layout", "step_columns", "history", "reward_name", "reading")

Codebook = dict[str, Any]  # the part of a data set's metadata that `encode` and `columns_of` read


def names_of(data: Dataset) -> Codebook:
    """The encoding alone. Data that have no names get the usual ones."""
    book = {key: data.metadata[key] for key in _KEYS if key in data.metadata}
    for kind, matrix in (("observation", data.observations), ("action", data.actions)):
        usual = [f"{kind}[{at}]" for at in range(matrix.shape[1])]
        book[f"{kind}_names"] = list(data.metadata.get(f"{kind}_names") or usual)
    book.setdefault("observation_layout", [{"path": [], "shape": [data.observations.shape[1]]}])
    return book


def codebook_of(data: Dataset) -> Codebook:
    """With the logged range of each encoded column and action, and the bounds, in which an open side is None."""
    bounds = data.action_bounds and [[x if math.isfinite(x) else None for x in y.tolist()] for y in data.action_bounds]
    states, actions = (torch.stack(x.aminmax(dim=0)).tolist() for x in (data.observations, data.actions))
    return names_of(data) | {"observation_ranges": states, "action_ranges": actions, "action_bounds": bounds}


def bounds_in(book: Codebook) -> list[list[float]] | None:
    """The actions' low [A] and high [A], in which an open side is infinite."""
    if book["action_bounds"] is None:
        return None
    sides = zip(book["action_bounds"], (-math.inf, math.inf), strict=True)
    return [[end if x is None else x for x in side] for side, end in sides]


def beside(export: Path) -> Path:
    """Where an exported policy's codebook is."""
    return export.with_name(f"{export.name}.json")


def write_codebook(path: Path, book: Codebook) -> None:
    write_file(path, json.dumps({"kind": KIND, "version": VERSION} | book, indent=1))


def is_codebook(path: Path) -> bool:
    """Whether the file is one of ours, and not something else of that name."""
    return path.is_file() and holds(KIND.encode(), within=100)(path)


def read_codebook(path: Path) -> Codebook:
    try:
        book = json.loads(path.read_text("utf-8-sig"))
        version = book.pop("version")
        if version <= VERSION:
            low, high = book["observation_ranges"]
            if not (book.pop("kind") == KIND and book["action_names"] and len(book["observation_names"]) == len(low)):
                raise ValueError("its parts do not agree")
            return book
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is damaged ({error!r}). Copy it again, or delete it and give the policy's data as like=."
        ) from error
    raise InputError(f"{path} has format version {version}, from a later torch_dpe. Upgrade torch_dpe to open it.")


def kept_codebook(source: Any) -> Codebook | None:
    """That of a run's folder or of an export, if `source` is the path of one."""
    if not isinstance(source, str | Path):
        return None
    path = Path(source).expanduser()
    files = [path / FILE] if path.is_dir() else [beside(path), path]
    if found := next(filter(is_codebook, files), None):
        return read_codebook(found)
    if (path / "config.toml").is_file() and (path / "policy.npz").is_file():
        raise InputError(
            f"The run in {path} is from an earlier torch_dpe, which did not keep its encoding. "
            "Give like= the data that it was trained on."
        )
    return None
