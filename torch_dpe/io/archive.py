""".npz files without pickle: written atomically, and laid out so that their arrays can be mapped."""

import math
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from . import memory
from .atomic import replacing

HEADER_KEY = "torch_dpe"  # the member of a saved data set that holds its version, notes and metadata, as JSON
# 2 added groups, continuing, history and findings; 3 costs, weights and unfinished starts; 4 the lost rows' actions
VERSION = 4

_LOCAL_HEADER = 30  # bytes before a zip member's name; the last four give the lengths of the name and extra field
_ZIP64_FIELD = 20
_PADDING_ID = 0xD935  # the extra field that zipalign pads with


def write_archive(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Write `path` whole or not at all. Unlike `np.savez`, start each array on a 64-byte boundary."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for key, array in arrays.items():
            member = zipfile.ZipInfo(f"{key}.npy")
            padding = -(file.tell() + _LOCAL_HEADER + len(member.filename) + _ZIP64_FIELD + 6) % 64
            member.extra = struct.pack("<HHH", _PADDING_ID, padding + 2, 64) + bytes(padding)
            with archive.open(member, "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)


class Archive(Mapping[str, np.ndarray]):
    """The arrays of an .npz file, each read when asked for. Large ones are mapped."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with zipfile.ZipFile(path) as archive:
                self.members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
                self.is_workbook = "xl/workbook.xml" in archive.namelist()
        except zipfile.BadZipFile as error:
            raise self._damaged(error) from error

    def __iter__(self) -> Iterator[str]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    def __contains__(self, key: object) -> bool:
        return key in self.members

    def __getitem__(self, key: str) -> np.ndarray:
        member = self.members[key]
        try:
            with zipfile.ZipFile(self.path) as archive, archive.open(member) as stream:
                array = self._read(member, stream)
        except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, NotImplementedError) as error:
            raise self._damaged(error) from error
        if array is None:
            raise InputError(
                f"{key!r} in {self.path} holds pickled Python objects, which could run code when read. "
                "Save it as a plain array of numbers, with the episodes end to end."
            )
        return array

    def _read(self, member: zipfile.ZipInfo, stream: Any) -> np.ndarray | None:
        npy = np.lib.format
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(stream)
        if dtype.hasobject:
            return None
        size = math.prod(shape) * dtype.itemsize
        if stream.tell() + size > member.file_size:
            raise ValueError(f"{member.filename} is shorter than its header says")
        if size < memory.LARGE:
            flat = np.frombuffer(stream.read(), dtype, math.prod(shape))
        elif member.compress_type == zipfile.ZIP_STORED:
            flat = np.memmap(self.path, dtype, "r", self._start(member) + stream.tell(), (math.prod(shape),))
        else:
            blocks = iter(lambda: stream.read(memory.CHUNK * dtype.itemsize), b"")
            flat = memory.spill((np.frombuffer(block, dtype) for block in blocks), dtype, (math.prod(shape),))
        return flat.reshape(shape, order="F" if fortran else "C")

    def _start(self, member: zipfile.ZipInfo) -> int:
        with self.path.open("rb") as file:
            file.seek(member.header_offset + _LOCAL_HEADER - 4)
            return member.header_offset + _LOCAL_HEADER + sum(struct.unpack("<HH", file.read(4)))

    def _damaged(self, error: Exception) -> InputError:
        return InputError(f"{self.path} is damaged or cut short ({error}). Copy or save it again.")
