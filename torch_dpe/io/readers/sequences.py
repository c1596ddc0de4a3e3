"""Lists of episodes or of steps, as people's own loops keep them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import InputError
from ..layout import leaves
from ..log import Log, counted
from .arrays import read_arrays, read_episodes
from .names import NAMES
from .rllib import one_agent

POSITIONS = {
    5: ("observations", "actions", "rewards", "next_observations", "dones"),
    6: ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts"),
}


def read_sequence(items: Sequence[Any], source: str = "list", /, **options: Any) -> Log:
    """Each item is an episode or a step: a mapping, a record with named fields, or (s, a, r, s′, done)."""
    valid = [item for item in items if not _is_invalid(item)]
    if not valid:
        raise InputError("Every episode is flagged 'invalid'. Give some whole ones, or remove that key.")
    records = [as_record(one_agent(item), index) for index, item in enumerate(valid)]
    keys = [key for key in (options.get("rewards"), *NAMES["rewards"]) if isinstance(key, str) and key in records[0]]
    if keys and all(_is_step(record, keys[0]) for record in records):
        return read_arrays(columns(records), f"{source} of steps", **options)
    log = read_episodes(records, f"{source} of episodes", **options)
    if len(valid) < len(items):
        log.notes.append(f"Left out {counted(len(items) - len(valid), 'episode')} flagged 'invalid', as incomplete.")
    return log


def _is_invalid(item: Any) -> bool:
    """RLDS's flag for an episode that was not completed."""
    return isinstance(item, Mapping) and "steps" in item and bool(np.all(item.get("invalid", False)))


def as_record(item: Any, index: int) -> Mapping[str, Any]:
    if isinstance(item, Mapping):
        if isinstance(item.get("steps"), Mapping | Sequence):  # RLDS
            return {key: value for key, value in item.items() if key != "steps"} | dict(as_record(item["steps"], index))
        return item
    if hasattr(item, "_asdict"):
        return item._asdict()
    if hasattr(item, "__dataclass_fields__"):
        fields = {name: getattr(item, name) for name in item.__dataclass_fields__}
        # d3rlpy keeps the parts of a tuple observation in a list, which would pass for rows.
        if type(item).__module__.startswith("d3rlpy") and isinstance(fields.get("observations"), list):
            fields["observations"] = tuple(fields["observations"])
        return fields
    if isinstance(item, list | tuple) and item:
        if all(_is_record(part) for part in item):
            return columns([as_record(step, index) for step in item])
        if len(item) in POSITIONS:
            return dict(zip(POSITIONS[len(item)], item, strict=True))
    raise InputError(
        f"Cannot read data from a list whose item {index} is a {type(item).__name__}. Give paths or Datasets, or "
        "episodes or steps, each a dict or a tuple (observation, action, reward, next observation, done)."
    )


def columns(steps: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Steps as one mapping of lists. A key that some steps lack is None there."""
    keys = dict.fromkeys(key for step in steps for key in step)
    return {key: _stack([step.get(key) for step in steps]) for key in keys}


def _stack(values: list[Any]) -> Any:
    if all(isinstance(value, Mapping) for value in values):
        return columns(values)
    if all(value is None for value in values):
        return None
    return [value.tolist() if hasattr(value, "detach") else value for value in values]


def _is_record(item: Any) -> bool:
    return isinstance(item, Mapping) or hasattr(item, "_asdict") or (isinstance(item, tuple) and len(item) in POSITIONS)


def _is_step(record: Mapping[str, Any], key: str) -> bool:
    """One reward, and not a list of one beside a list of one observation."""
    reward: Any = record.get(key)
    if np.ndim(reward) == 0:
        return True
    seen = next((record[name] for name in NAMES["observations"] if name in record), None)
    return np.size(reward) == 1 and all(np.ndim(part) < 2 and np.size(part) != 1 for _, part in leaves(seen))
