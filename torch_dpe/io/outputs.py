"""Which files may be replaced: an earlier output of the same kind, and never an input or somebody else's file.

Each kind of output is known by a mark in its own content, so the mark goes wherever the file is copied.
"""

import os
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path

from ..errors import InputError

MAKER = "torch_dpe"  # in the metadata of each format that has a place for it
Recogniser = Callable[[Path], bool]  # whether a file is an earlier output


def check_replaceable(path: Path, ours: Recogniser, inputs: Iterable[str | os.PathLike[str] | None] = ()) -> None:
    """Refuse a `path` at which something would be lost. Links are followed, and an empty file holds nothing."""
    if not path.is_file() or not path.stat().st_size:
        return
    for source in (Path(x).expanduser() for x in inputs if x is not None):
        if os.path.isfile(source) and path.samefile(source):
            raise InputError(f"Writing {path} would overwrite the input {source}. Give another name.")
    if not ours(path):
        raise InputError(
            f"{path} exists already, and is not an earlier output of this kind. Give another name, or delete that file."
        )


def holds(mark: bytes, within: int = -1) -> Recogniser:
    """For files that have this mark, `within` so many bytes of their start."""

    def recognise(path: Path) -> bool:
        with path.open("rb") as file:
            return mark in file.read(within)

    return recognise


def has_member(name: str) -> Recogniser:
    """For zip archives that have this member, in any folder."""

    def recognise(path: Path) -> bool:
        try:
            with zipfile.ZipFile(path) as archive:
                return any(f"/{member}".endswith(f"/{name}") for member in archive.namelist())
        except zipfile.BadZipFile:
            return False

    return recognise


def ends_with_columns(*names: str) -> Recogniser:
    """For CSV files, which have no place for a mark. One to which somebody has added a column is theirs."""

    def recognise(path: Path) -> bool:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            header = file.readline(1 << 20).rstrip("\n").replace('"', "")
        return header.endswith(f",{','.join(names)}")

    return recognise
