"""HDF5 files with a group for each episode, as robomimic's `data/demo_N`."""

import re
from collections.abc import Mapping
from typing import Any

from .names import NAMES


def episode_groups(file: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """The groups in the order of their numbers, or none if the file is laid out otherwise."""
    if any(key in file for key in NAMES["actions"]):
        return []
    parent = file.get("data", file)
    if not isinstance(parent, Mapping):
        return []
    numbers = {key: match for key in parent if (match := re.fullmatch(r"(\D*)(\d+)", key))}
    groups = [parent[key] for key in sorted(numbers, key=lambda key: (numbers[key][1], int(numbers[key][2])))]
    return groups if all(isinstance(group, Mapping) for group in groups) else []
