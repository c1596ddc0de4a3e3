"""Dict and tuple observations as flat vectors, in an order that is saved with the data.

A layout is a JSON list with one entry for each array: its `path` of keys and positions, its `shape`, and for a
discrete space its `levels`. Keys are sorted, and discrete values are one-hot, as in `gymnasium.spaces.flatten`.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from ..errors import InputError

Layout = list[dict[str, Any]]


def as_array(values: Any, name: str) -> Any:
    """`values` as an array of numbers, without a copy where possible. An array on disk stays there."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        values = values.float() if values.dtype == torch.bfloat16 else values
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    on_disk = isinstance(values, np.memmap) or hasattr(values, "read_direct")  # the second is an HDF5 array
    try:
        array = values if on_disk else np.asarray(values)
        array = np.array(array.tolist(), float) if array.dtype == object else array
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f"{name} is not a rectangular array of numbers ({error}). "
            "Give one row for each transition, with the episodes end to end."
        ) from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype} values, not real numbers. Convert them, or load a table.")
    if not array.shape:
        raise InputError(f"{name} is a single value. Give one row for each transition.")
    return array


def in_memory(values: Any) -> np.ndarray:
    """`values` as a plain array of anything, such as ids, or a single flag."""
    if isinstance(values, torch.Tensor | np.ma.MaskedArray):
        return np.asarray(as_array(values.reshape(-1), "An array")).reshape(values.shape)
    try:
        return np.asarray(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"An array is not rectangular ({error}). Give all its rows the same shape.") from error


def leaves(values: Any, path: tuple[str | int, ...] = ()) -> Iterator[tuple[tuple[str | int, ...], Any]]:
    """Each array inside nested mappings and tuples, with its path."""
    if isinstance(values, Mapping):
        for key in sorted(values.keys(), key=str):
            yield from leaves(values[key], (*path, str(key)))
    elif isinstance(values, tuple):
        for position, part in enumerate(values):
            yield from leaves(part, (*path, position))
    else:
        yield path, values


def order_notes(values: Any) -> list[str]:
    """A notice, if a dict observation or its space declares its keys in another order than the sorted one."""
    if isinstance(values, Mapping):
        keys = list(map(str, values.keys()))
        if keys != sorted(keys):
            return [
                f"The observation's keys are taken in sorted order ({', '.join(sorted(keys))}), not as they are "
                f"declared ({', '.join(keys)}). A policy gets its columns in the sorted order."
            ]
    nested = isinstance(values, Mapping | tuple | spaces.Tuple)
    parts = () if not nested else values.values() if isinstance(values, Mapping) else values
    return [note for part in parts for note in order_notes(part)]


def concatenate(batches: list[Any]) -> Any:
    """Batches of the same structure, end to end."""
    first = batches[0]
    if isinstance(first, Mapping):
        if odd := {key for batch in batches for key in batch if key not in first}:
            raise ValueError(f"only some have {min(map(str, odd))!r}")
        return {key: concatenate([batch[key] for batch in batches]) for key in first}
    if isinstance(first, tuple):
        return tuple(concatenate(list(parts)) for parts in zip(*batches, strict=True))
    return np.concatenate(batches)


def mapped(function: Callable[[Any], Any], values: Any) -> Any:
    """The same structure, with `function` applied to each array."""
    if isinstance(values, Mapping):
        return {key: mapped(function, part) for key, part in values.items()}
    if isinstance(values, tuple):
        return tuple(mapped(function, part) for part in values)
    return function(values)


def take(values: Any, index: Any) -> Any:
    """The same rows of every array in a structure."""
    return mapped(lambda array: in_memory(array)[index], values)


def describe(values: Any, name: str, space: Any = None) -> Layout:
    """The layout of a batch. Only a space can tell that values are discrete."""
    layout = []
    for path, leaf in leaves(values):
        entry: dict[str, Any] = {"path": list(path), "shape": list(as_array(leaf, label(name, path)).shape[1:])}
        part = space
        for key in path if space is not None else ():
            part = part[key]
        if isinstance(part, spaces.Discrete | spaces.MultiDiscrete):
            counts = part.n if isinstance(part, spaces.Discrete) else part.nvec
            ranges = zip(np.ravel(part.start).tolist(), np.ravel(counts).tolist(), strict=True)
            entry |= {"shape": list(np.shape(counts)), "levels": [list(range(low, low + n)) for low, n in ranges]}
        layout.append(entry)
    return layout


def arrange(values: Any, name: str, layout: Layout) -> list[Any]:
    """The arrays of a batch, in the layout's order and checked against it."""
    found = dict(leaves(values))
    parts: list[Any] = []
    for entry in layout:
        path = tuple(entry["path"])
        where = label(name, path)
        if path not in found:
            raise InputError(f"{where} is missing. Give {name} the same structure as the logged observations.")
        array = as_array(found[path], where)
        if math.prod(array.shape[1:]) != math.prod(entry["shape"]):
            raise InputError(
                f"{where} has shape {list(array.shape)}, but each row should have shape {entry['shape']}, "
                "like the logged observations."
            )
        if parts and len(array) != len(parts[0]):
            raise InputError(f"{where} has {len(array)} rows, but the other parts of {name} have {len(parts[0])}.")
        if "levels" in entry:
            columns = array[:].reshape(len(array), -1).T
            array = np.hstack([a[:, None] == levels for a, levels in zip(columns, entry["levels"], strict=True)])
            if (wrong := array.sum(1) != len(columns)).any():
                raise InputError(f"{where}, row {wrong.argmax()}, is outside its discrete space. Correct the value.")
        parts.append(array)
    return parts


def column_names(name: str, layout: Layout) -> list[str]:
    """One name for each column of the flat vector, such as `goal[2]` or `mode=1`."""
    names: list[str] = []
    for entry in layout:
        path = entry["path"]
        stem = label(path[0], path[1:]) if path and isinstance(path[0], str) else label(name, path)
        cells = [f"{stem}{list(index)}" if index else stem for index in np.ndindex(*entry["shape"])]
        if "levels" in entry:
            cells = [f"{cell}={level}" for cell, levels in zip(cells, entry["levels"], strict=True) for level in levels]
        names += cells
    return names


def label(name: str, path: Any) -> str:
    return ".".join([name, *map(str, path)])
