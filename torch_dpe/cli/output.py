"""What the commands print and write."""

import io
import json
import sys
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io.atomic import write_file
from ..io.outputs import Recogniser, check_replaceable
from ..io.spreadsheets import write_csv


def check_writable(path: Path, flag: str, ours: Recogniser, sources: Iterable[str | None], *suffixes: str) -> None:
    """Before the work starts, so that none of it is lost. `sources` are the command's inputs, as they were given."""
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"The name after {flag} is {path}. Give one that ends in {suffixes[0]}.")
    path = path.expanduser()
    check_replaceable(path, ours, _files(sources) if path.is_file() else ())
    try:
        if path.is_file() or path.is_dir():
            path.open("a").close()
        tempfile.TemporaryFile(dir=path.resolve().parent).close()  # for the draft
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}). Give {flag} another path.") from error


def _files(sources: Iterable[str | None]) -> list[Path]:
    """With those that a pattern or a folder of data stands for."""
    from ..loading.sources import parts_of

    files = []
    for source in filter(None, sources):
        with suppress(InputError):  # reading it will say what is wrong
            files += parts_of(source)
    return files


def write_table(path: Path, columns: Mapping[Any, Iterable[Any]]) -> None:
    """Spreadsheets take a file for UTF-8 only if it is marked, and plain ASCII needs no mark."""
    columns = {name: list(values) for name, values in columns.items()}
    plain = all(cell.isascii() for x in (columns, *columns.values()) for cell in x if isinstance(cell, str))
    write_csv(text := io.StringIO(), columns)
    write_file(path.expanduser(), "\ufeff" * (not plain) + text.getvalue())
    say_wrote(path)


def say_wrote(path: Path) -> None:
    print(f"Wrote {path}", file=sys.stderr)


def as_json(result: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    return json.dumps(json.loads(json.dumps(result), parse_constant=lambda _: None), indent=2)


def show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"  # a console may be unable to show the user's names
    print(text.encode(encoding, "backslashreplace").decode(encoding))
