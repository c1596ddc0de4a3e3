"""`load`: from whatever the user has to a Dataset."""

import inspect
import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from ..errors import InputError
from .archive import HEADER_KEY, Archive
from .building import DTYPES, bounds, build, converted, with_time_limit
from .dataset import Dataset
from .layout import as_array
from .log import Log
from .readers.arrays import read_arrays
from .readers.d3rlpy import read_d3rlpy, read_d3rlpy_dump
from .readers.hdf5 import open_hdf5
from .readers.minari import local_minari, open_minari, read_minari
from .readers.saved import read_saved
from .readers.scope_rl import read_scope_rl
from .readers.stable_baselines import read_stable_baselines
from .readers.torchrl import read_torchrl

Reading = tuple[Callable[..., Log], tuple[Any, ...]]  # a reader, and what to call it on

# Peers' objects are known by the names of their classes, so that no peer is imported to find out.
OBJECTS: dict[str, Callable[..., Log]] = {
    "minari.MinariDataset": read_minari,
    "d3rlpy.ReplayBufferBase": read_d3rlpy,
    "stable_baselines3.BaseBuffer": read_stable_baselines,
    "stable_baselines3.BaseAlgorithm": read_stable_baselines,
    "tensordict.TensorDictBase": read_torchrl,
}


def load(
    source: Any,
    *,
    action_bounds: Any = None,
    dtype: torch.dtype | None = None,
    time_limit: int | None = None,
    observations: str | Sequence[str] | None = None,
    actions: str | Sequence[str] | None = None,
    rewards: str | None = None,
    terminals: str | None = None,
    timeouts: str | None = None,
    log_probs: str | None = None,
    episode: str | Sequence[str] | None = None,
    time: str | None = None,
    categorical: str | Sequence[str] | None = None,
    missing: str | None = None,
    like: Dataset | str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
) -> Dataset:
    """Read and check logged episodes. What had to be inferred is in the result's `notes`.

    Args:
        source: A path (.npz, HDF5, CSV, TSV, Parquet, a Minari folder), a local Minari id, a mapping of arrays, a
            DataFrame, a Dataset, or an object of Minari, d3rlpy, Stable-Baselines3, TorchRL or SCOPE-RL.
        action_bounds: `(low, high)`, each a number or one for each action, or a Box. Replaces the source's own.
        dtype: `torch.float32` or `torch.float64`. The default is float32; a Dataset, saved or not, keeps its own.
        time_limit: Episodes that reach this many steps were cut short there, whatever their flags say.
        observations, actions, rewards, terminals, timeouts, log_probs: A table's columns, or other sources' keys.
        episode: The column, or columns, of a table's episode ids. Without it each row is an episode.
        time: The column of numbers or dates that orders an episode's rows.
        categorical: Columns to one-hot encode exactly as they are spelled, even if they hold numbers.
        missing: How to treat a table's missing values: "refuse" (the default), "drop", "fill" or "carry".
        like: A Dataset made from a table, or its saved file, whose encoding of observations this table must share.
        encoding, decimal, date_format: Settle what a text file leaves open, as in "cp1251", "," and "%d/%m/%Y".
    """
    if dtype is not None and dtype not in DTYPES:
        raise InputError(f"dtype is {dtype!r}. Give torch.float32 or torch.float64.")
    options = dict(
        observations=observations,
        actions=actions,
        rewards=rewards,
        terminals=terminals,
        timeouts=timeouts,
        log_probs=log_probs,
        episode=episode,
        time=time,
        categorical=categorical,
        missing=missing,
        like=None if like is None else load(like).metadata,
        encoding=encoding,
        decimal=decimal,
        date_format=date_format,
    )
    options = {name: value for name, value in options.items() if value is not None}
    if isinstance(source, Dataset):
        _check_options(options, ())
        data = source if dtype in (None, source.rewards.dtype) else converted(source, dtype or torch.float32)
        if action_bounds is not None:
            data = replace(data, action_bounds=bounds(action_bounds, data.actions.shape[1], data.actions.dtype))
    else:
        with ExitStack() as files:
            reader, arguments = _choose(source, files)
            _check_options(options, inspect.getfullargspec(reader).kwonlyargs)
            log = reader(*arguments, **options)
            if action_bounds is not None:
                log.action_bounds = action_bounds
            saved_wide = reader is read_saved and as_array(log.rewards, "rewards").dtype == "float64"
            data = build(log, dtype or (torch.float64 if saved_wide else torch.float32))
    return data if time_limit is None else with_time_limit(data, time_limit)


def _check_options(options: Mapping[str, Any], accepted: Sequence[str]) -> None:
    if unused := [f"{name}=" for name in options if name not in accepted]:
        raise InputError(f"This kind of source has no use for {', '.join(unused)}. Leave that out.")


def _choose(source: Any, files: ExitStack) -> Reading:
    if isinstance(source, str | os.PathLike):
        return _choose_for_path(os.fspath(source), files)
    kinds = [f"{kind.__module__.partition('.')[0]}.{kind.__name__}" for kind in type(source).__mro__]
    for kind in kinds:
        if kind in OBJECTS:
            return OBJECTS[kind], (source,)
    if "pandas.DataFrame" in kinds:
        return _table(source)
    if isinstance(source, Mapping):
        return (read_scope_rl if "step_per_trajectory" in source else read_arrays), (source,)
    hints = {"torchrl": "Pass its TensorDict, buffer[:].", "scope_rl": "Pass one logged dict, from its get()."}
    raise InputError(
        f"Cannot read data from a {kinds[0].removeprefix('builtins.')}. "
        + hints.get(
            kinds[0].partition(".")[0],
            "Give a path, a mapping of arrays, a pandas DataFrame, or the data of Minari, d3rlpy, Stable-Baselines3, "
            "TorchRL or SCOPE-RL.",
        )
    )


def _choose_for_path(name: str, files: ExitStack) -> Reading:
    """Go by a file's first bytes, since its extension is often wrong."""
    path = Path(name).expanduser()
    if not path.exists() and not path.is_absolute() and re.fullmatch(r"[-\w/]+-v\d+", name):
        path = local_minari(name)
    if path.is_dir():
        return read_minari, (open_minari(path),)
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    with path.open("rb") as file:
        start = file.read(8)
    suffix = path.suffix.lower()
    if not start:
        raise InputError(f"{path} is empty. Export or copy it again.")
    if re.match(rb"\x80[\x02-\x05]", start) or suffix in (".pkl", ".pickle", ".pt", ".pth"):
        raise InputError(
            f"{path} is a pickle, which could run code when read. If you trust it, open it with the library that "
            "wrote it and pass the object. For Stable-Baselines3: model.load_replay_buffer(path), then "
            "load(model.replay_buffer)."
        )
    if suffix in (".xlsx", ".xlsm", ".xls", ".ods") and start.startswith((b"PK", b"\xd0\xcf")):
        raise InputError(f"{path} is a workbook. Save the sheet as CSV, or pass pandas.read_excel(path).")
    if start.startswith(b"\x93NUMPY"):
        raise InputError(f"{path} holds a single array. Give a mapping of arrays, or an .npz file of them.")
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")) or suffix == ".npz":
        archive = Archive(path)
        if not archive:
            raise InputError(f"{path} is a zip file with no arrays in it. Unpack it, and give the data file's path.")
        return (read_saved, (archive,)) if HEADER_KEY in archive else (read_arrays, (archive, ".npz file"))
    if start.startswith(b"\x89HDF") or suffix in (".h5", ".hdf5"):
        arrays = files.enter_context(open_hdf5(path))
        if "episode_0" in arrays:
            return read_minari, (open_minari(path.parent),)
        return (read_d3rlpy_dump, (arrays,)) if "num_episodes" in arrays else (read_arrays, (arrays, "HDF5 file"))
    return _table(path)


def _table(source: Any) -> Reading:
    from .tables.reader import read_table  # imports pandas

    return read_table, (source,)
