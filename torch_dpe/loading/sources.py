"""Which reader a source needs."""

import glob
import json
import os
import re
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..data.dataset import Dataset
from ..errors import InputError
from ..io.archive import HEADER_KEY, Archive
from ..io.limits import left_out
from ..io.log import Log
from ..io.readers.arrays import read_arrays, read_episodes
from ..io.readers.d3rlpy import read_d3rlpy, read_d3rlpy_dump
from ..io.readers.hdf5 import open_hdf5
from ..io.readers.hdf5_episodes import episode_groups
from ..io.readers.json_lines import are_rows, is_json, read_json
from ..io.readers.minari import local_minari, open_minari, read_minari
from ..io.readers.names import PART
from ..io.readers.reading import Reading
from ..io.readers.rllib import is_rllib, one_agent
from ..io.readers.saved import read_saved
from ..io.readers.scope_rl import read_scope_rl
from ..io.readers.sequences import read_sequence
from ..io.readers.stable_baselines import read_stable_baselines
from ..io.readers.torchrl import read_torchrl

# Peers' objects are known by the names of their classes, so that no peer is imported to find out.
OBJECTS: dict[str, Callable[..., Log]] = {
    "minari.MinariDataset": read_minari,
    "d3rlpy.ReplayBufferBase": read_d3rlpy,
    "stable_baselines3.BaseBuffer": read_stable_baselines,
    "stable_baselines3.BaseAlgorithm": read_stable_baselines,
    "tensordict.TensorDictBase": read_torchrl,
}
FRAMES = {"pandas.DataFrame", "polars.DataFrame", "polars.LazyFrame", "pyarrow.Table", "pyarrow.RecordBatch"}
DATA_FILE = r"[^._].*\.(parquet|feather|arrow|npz|h5|hdf5|dta|xlsx|(csv|tsv|jsonl?|ndjson)(\.(gz|bz2|xz|zip))?)"


@dataclass(frozen=True)
class Rows:
    """Tables, in files or in memory. Several are read as one, so that they share an encoding."""

    tables: list[Any]


def parts_of(source: Any) -> list[Any]:
    """The files or objects that make up a source: several for a list, a pattern or a folder of them."""
    if isinstance(source, str | os.PathLike):
        return list(_paths(os.fspath(source)))
    if isinstance(source, list | tuple) and source and all(map(_stands_alone, source)):
        return [part for item in source for part in parts_of(item)]
    return [source]


def refuse_videos(source: Any) -> None:
    """LeRobot keeps its cameras' videos in files of their own, which no column of its tables mentions."""
    for item in source if isinstance(source, list | tuple) else [source]:
        if isinstance(item, str | os.PathLike) and (file := Path(item).expanduser() / "meta" / "info.json").is_file():
            try:
                features = json.loads(file.read_bytes()).get("features", {})
                kinds = {key: x.get("dtype") for key, x in features.items() if key.startswith(PART)}
            except (ValueError, AttributeError) as error:
                raise InputError(f"{file} is damaged ({error!r}). Copy it again.") from error
            if videos := [key for key, kind in kinds.items() if kind in ("video", "image")]:
                raise left_out(videos, [key for key in kinds if key not in videos])


def choose(source: Any, options: Mapping[str, Any], files: ExitStack) -> Reading | Rows:
    """How to read one part. Files that must stay open are left on `files`."""
    if isinstance(source, Path):
        return _choose_for_path(source, options, files)
    source = one_agent(source)
    kinds = _kinds(source)
    for kind in kinds:
        if kind in OBJECTS:
            return Reading(OBJECTS[kind], (source,))
    if FRAMES.intersection(kinds):
        return Rows([source])
    if isinstance(source, Mapping):
        if isinstance(source.get("steps"), Mapping | list):
            return Reading(read_sequence, ([source],))
        return Reading(read_scope_rl if "step_per_trajectory" in source else read_arrays, (source,))
    if isinstance(source, list | tuple | deque):
        if not source:
            raise InputError("The list is empty. Give at least one logged episode.")
        return Rows([list(source)]) if _is_table(source, options) else Reading(read_sequence, (list(source),))
    hints = {"torchrl": "Pass its TensorDict, buffer[:].", "scope_rl": "Pass one logged dict, from its get()."}
    raise InputError(
        f"Cannot read data from a {kinds[0].removeprefix('builtins.')}. "
        + hints.get(
            kinds[0].partition(".")[0],
            "Give a path, a mapping of arrays, a list of episodes, a DataFrame, or the data of Minari, d3rlpy, "
            "Stable-Baselines3, TorchRL or SCOPE-RL.",
        )
    )


def together(parts: list[Any]) -> list[Any]:
    """Tables are read as one. So are RLlib's files, since it starts the next in the middle of an episode."""
    if all(isinstance(part, Rows) for part in parts):
        return [Rows([table for part in parts for table in part.tables])]
    lists = [part.arguments[0] for part in parts if isinstance(part, Reading) and part.reader is read_sequence]
    if len(lists) == len(parts) > 1 and all(isinstance(x[0], Mapping) and is_rllib(x[0]) for x in lists):
        return [Reading(read_sequence, ([batch for batches in lists for batch in batches], "JSON list"))]
    return parts


def _kinds(source: Any) -> list[str]:
    return [f"{kind.__module__.partition('.')[0]}.{kind.__name__}" for kind in type(source).__mro__]


def _stands_alone(item: Any) -> bool:
    """Whether a list's item is a source of its own, and not an episode or a step."""
    if isinstance(item, str | os.PathLike | Dataset):
        return True
    if type(item) is dict:
        return "step_per_trajectory" in item
    return any(kind in OBJECTS or kind in FRAMES for kind in _kinds(item))


def _is_table(items: Sequence[Any], options: Mapping[str, Any]) -> bool:
    """Dicts of single values, with columns named as a table's are."""
    named = "like" in options or {"observations", "actions", "rewards"} <= options.keys()
    return named and isinstance(items[0], dict) and all(_is_cell(value) for value in items[0].values())


def _is_cell(value: Any) -> bool:
    return isinstance(value, str) or not hasattr(value, "__len__")


def _paths(name: str) -> list[Path]:
    path = Path(name).expanduser()
    if not path.exists() and not path.is_absolute() and re.fullmatch(r"[-\w/]+-v\d+", name):
        return [local_minari(name)]
    if not path.exists() and glob.has_magic(name):
        if not (found := glob.glob(str(path), recursive=True)):
            raise InputError(f"There is no file that matches {name}. Check the pattern.")
        return [part for match in sorted(found, key=_numbered) for part in _paths(match)]
    if not path.is_dir() or (path / "metadata.json").is_file() or (path / "data" / "metadata.json").is_file():
        return [path]
    folder = path / "data" if (path / "meta" / "info.json").is_file() else path  # LeRobot's
    files = [file for file in folder.rglob("*") if file.is_file() and re.fullmatch(DATA_FILE, file.name.lower())]
    files = [file for file in files if not any(part[0] in "._" for part in file.relative_to(folder).parts)]
    files = [file for file in files if file.suffix == ".parquet"] or files
    if not files:
        raise InputError(f"{path} is no Minari data set, and has no data files. Give a data file's path.")
    if len(suffixes := {file.suffix for file in files}) > 1:
        raise InputError(
            f"{path} is no Minari data set, and has files of several kinds. Give a pattern, as in *{min(suffixes)}."
        )
    return sorted(files, key=_numbered)


def _numbered(path: str | Path) -> list[Any]:
    """A sort key that puts part-2 before part-10."""
    return [int(piece) if at % 2 else piece for at, piece in enumerate(re.split(r"([0-9]+)", str(path)))]


def _choose_for_path(path: Path, options: Mapping[str, Any], files: ExitStack) -> Reading | Rows:
    """Go by a file's first bytes, since its extension is often wrong."""
    if path.is_dir():
        return Reading(read_minari, (open_minari(path),))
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
    if start.startswith(b"\xd0\xcf") or (suffix == ".ods" and start.startswith(b"PK")):
        raise InputError(f"{path} is a workbook. Save it as .xlsx or CSV, or pass pandas.read_excel(path).")
    if start.startswith(b"\x93NUMPY"):
        raise InputError(f"{path} holds a single array. Give a mapping of arrays, or an .npz file of them.")
    if start.startswith(b"\x89HDF") or suffix in (".h5", ".hdf5"):
        return _choose_for_hdf5(path, files)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")) or suffix == ".npz":
        if archive := Archive(path):
            saved = HEADER_KEY in archive
            return Reading(read_saved, (archive,)) if saved else Reading(read_arrays, (archive, ".npz file"))
        if archive.is_workbook:
            return Rows([path])
        if start.startswith(b"PK\x05\x06"):
            raise InputError(f"{path} is a zip file with no arrays in it, nor anything else. Save it again.")
    if is_json(path):
        records = read_json(path, options.get("encoding"))
        if are_rows(records, options.get("rewards")):
            return Rows([records])
        return Reading(read_sequence, (records, "JSON list"))
    return Rows([path])


def _choose_for_hdf5(path: Path, files: ExitStack) -> Reading:
    arrays = files.enter_context(open_hdf5(path))
    if "episode_0" in arrays and (path.parent / "metadata.json").is_file():
        return Reading(read_minari, (open_minari(path.parent),))
    if "num_episodes" in arrays:
        return Reading(read_d3rlpy_dump, (arrays,))
    if episodes := episode_groups(arrays):
        return Reading(read_episodes, (episodes, "HDF5 file of episodes", True))
    return Reading(read_arrays, (arrays, "HDF5 file"))
