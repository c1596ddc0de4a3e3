"""HDF5 files: D4RL's flat arrays, or a d3rlpy dump."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, require
from .. import memory


@contextmanager
def open_hdf5(path: Path) -> Iterator[Mapping[str, Any]]:
    """The file's arrays, which can be read until the block ends."""
    h5py = require("h5py", "hdf5")
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        raise InputError(f"{path} cannot be opened ({error}). Close its writer, or copy it again.") from error
    with file:
        try:
            yield _Group(file)
        except (OSError, KeyError, RuntimeError) as error:  # h5py's errors for damage that it meets later
            raise InputError(f"{path} cannot be read ({error}). If it is damaged, copy it again.") from error


class _Group(Mapping[str, Any]):
    """Maps large arrays that lie in one piece, and leaves the others to be read in chunks."""

    def __init__(self, group: Any) -> None:
        self.group = group

    def __iter__(self) -> Iterator[str]:
        return iter(self.group)

    def __len__(self) -> int:
        return len(self.group)

    def __contains__(self, key: object) -> bool:
        return key in self.group

    def __getitem__(self, key: str) -> Any:
        item = self.group[key]
        if isinstance(item, Mapping):
            return _Group(item)
        if item.nbytes < memory.LARGE:
            return item[()]
        offset = item.id.get_offset()
        if offset is None or item.dtype.kind not in "biuf":
            return item
        return np.memmap(item.file.filename, item.dtype, "r", offset, item.shape)
