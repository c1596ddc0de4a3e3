"""The text in a file that may be compressed, measured before it is read."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..errors import InputError
from . import limits

BLOCK = 1 << 20
_STREAMS: dict[bytes, tuple[str, Any]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ": ("xz", lzma.open),
}


def blocks(path: Path, size: int = BLOCK) -> Iterator[bytes]:
    """The unpacked bytes, a block at a time."""
    with ExitStack() as files:
        stream: Any = files.enter_context(path.open("rb"))
        start, kind = stream.peek(6), "text"
        try:
            for mark, (name, opener) in _STREAMS.items():
                if start.startswith(mark):
                    kind, stream = name, files.enter_context(opener(stream))
            if start.startswith(b"PK\x03\x04"):
                kind = "zip"
                archive = files.enter_context(zipfile.ZipFile(stream))
                stream = files.enter_context(archive.open(_only_member(archive, path)))
            yield from iter(lambda: stream.read(size), b"")
        except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is a damaged {kind} file ({error}). Copy it again.") from error


def head(path: Path, size: int = BLOCK) -> bytes:
    return next(blocks(path, size), b"")


def measure(path: Path, most: int) -> tuple[int, int]:
    """The unpacked text's bytes and lines. Past `most` bytes, it is refused."""
    size = lines = 0
    for block in blocks(path):
        size, lines = size + len(block), lines + (block.count(b"\n") or block.count(b"\r"))
        if size > most:
            raise InputError(f"{path} is past the limit of {most:,} bytes of text. Save it as Parquet.")
    return size, lines


def read_unpacked(path: Path) -> bytes:
    """For JSON, whose Python objects take some ten times the room of their text."""
    limits.reserve(10 * measure(path, limits.TEXT_BYTES)[0])
    return b"".join(blocks(path))


def _only_member(archive: zipfile.ZipFile, path: Path) -> zipfile.ZipInfo:
    members = [m for m in archive.infolist() if not m.is_dir() and not Path(m.filename).name.startswith(".")]
    if len(members) != 1:
        raise InputError(
            f"{path} is a zip file with {len(members)} files and no arrays in it. Unpack it, and give the data's path."
        )
    return members[0]
