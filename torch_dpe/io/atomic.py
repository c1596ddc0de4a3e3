"""The one way in which files are written: whole, or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ..errors import InputError

DRAFTS = f".*.{'[0-9a-f]' * 32}.partial"  # what a killed process may leave behind


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A draft that takes the place of `path` when the block ends. After any error, `path` is as it was."""
    target = Path(os.path.realpath(path))  # a link stays a link
    if path.exists() and not path.is_file() and not path.is_dir():  # a pipe or a device cannot be replaced
        with path.open("wb") as file:
            yield file
        return
    draft = target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex}.partial")
    try:
        with draft.open("xb") as file:
            with suppress(OSError):
                shutil.copymode(target, draft)  # a private file stays private
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(draft)):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error  # under the name that the user knows
    finally:
        with suppress(OSError):
            draft.unlink()


def write_file(path: Path, content: bytes | str) -> None:
    """Text is written as UTF-8."""
    with replacing(path) as file:
        file.write(content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content)


def _replace(draft: Path, target: Path) -> None:
    try:
        os.replace(draft, target)
    except PermissionError as error:
        raise InputError(
            f"{target} cannot be replaced ({error.strerror}). On Windows that is so while a program has it open, or a "
            "Dataset maps it. Close it, or give another name."
        ) from error
