"""JSON, as one document or one a line: a table's rows, episodes, or RLlib's batches."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...errors import InputError
from ..charsets import find_encoding
from ..unpacking import head, read_unpacked
from .names import NAMES
from .rllib import one_agent, refuse_packed


def is_json(path: Path) -> bool:
    start = head(path, 256).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")  # in any Unicode encoding
    # Behind a comment or a code fence it is still JSON, and its error should say so.
    return re.match(rb'\s*((//|```).*\s*)?(\[\s*)?\{\s*"', start) is not None


def read_json(path: Path, encoding: str | None = None) -> list[Any]:
    """The records of a file."""
    raw = read_unpacked(path)
    text = raw.decode(find_encoding(raw, encoding, []))
    decoder, records, position = json.JSONDecoder(), [], 0
    try:
        while (position := json.decoder.WHITESPACE.match(text, position).end()) < len(text):  # type: ignore[attr-defined]
            record, position = decoder.raw_decode(text, position)
            records.append(record)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). Complete or delete that line.") from error
    records = records[0] if len(records) == 1 and isinstance(records[0], list) else records
    if not records or not all(isinstance(record, dict) for record in records):
        raise InputError(f"{path} does not hold JSON objects. Give one for each row, or for each episode.")
    records = [one_agent(record) for record in records]
    if isinstance(records[0].get("rewards"), list):
        refuse_packed(records[0].get("obs"))
    return records


def are_rows(records: Sequence[Any], rewards: Any) -> bool:
    """Whether each record is one row of a table, and not a whole episode or batch."""
    keys = [rewards] if isinstance(rewards, str) else NAMES["rewards"]
    return "steps" not in records[0] and not any(isinstance(records[0].get(key), list) for key in keys)
