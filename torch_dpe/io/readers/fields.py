"""Which of a mapping's keys plays which role."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...errors import InputError, unknown
from ..archive import Archive
from ..layout import as_array, leaves
from ..limits import left_out, may_be_image
from ..log import FITTED
from .names import LOOSE, NAMES, PART, REQUIRED, SEEN, successor_keys, unused_notes
from .rllib import is_rllib

Fields = dict[str, Any]  # arrays by role
STRUCTURED = ("observations", "next_observations", "actions")


@dataclass
class Roles:
    """Each role's key. A list stands for several arrays side by side."""

    keys: dict[str, Any]
    named: set[str]  # the roles that the user chose
    notes: list[str] = field(default_factory=list)
    rllib: bool = False

    def read(self, arrays: Mapping[str, Any]) -> Fields:
        fields = {}
        for role in self.keys:
            # Keys such as "step" and "mask" may hold anything, and what cannot be read was not meant for this role.
            loose = role in LOOSE and role not in self.named
            with suppress(*[InputError] * loose):
                value = self._value(arrays, role)
                fields[role] = None if loose and isinstance(value, Mapping) else value
        # `zip(*steps)` gives tuples of rows. Any other tuple of observations or actions holds their parts.
        steps = len(fields["rewards"]) if isinstance(fields["rewards"], tuple) else None
        for role, value in fields.items():
            if isinstance(value, tuple) and (role not in STRUCTURED or len(value) == steps):
                fields[role] = list(value)
        if absent := [role for role in REQUIRED if fields[role] is None]:
            raise InputError(f"An episode has no {self.keys[absent[0]]!r}. Give them all the same keys.")
        return {role: value for role, value in fields.items() if value is not None}

    def _value(self, arrays: Mapping[str, Any], role: str) -> Any:
        key = self.keys[role]
        if role == "costs":
            costs = {name: lookup(arrays, name) for name in _listed(key)}
            if any(x is None for x in costs.values()):
                return None
            return {name: list(x) if isinstance(x, tuple) else x for name, x in costs.items()}
        if isinstance(key, str):
            return lookup(arrays, key)
        parts = [lookup(arrays, name) for name in key]
        if any(part is None for part in parts):
            return None
        if role == "actions":
            columns = [np.asarray(as_array(part, name)) for name, part in zip(key, parts, strict=True)]
            return np.concatenate([x if x.ndim > 1 else x[:, None] for x in columns], -1)
        return dict(zip(self.keys["observations"], parts, strict=True))


def lookup(arrays: Mapping[str, Any], key: str) -> Any:
    """The value under a key, which may lead into nested mappings as in `obs/angle`, or None."""
    if key in arrays:
        return arrays[key]
    head, slash, rest = key.partition("/")
    nested = slash and not isinstance(arrays, Archive) and isinstance(arrays.get(head), Mapping)
    return lookup(arrays[head], rest) if nested else None


def has(arrays: Mapping[str, Any], key: str) -> bool:
    """Like `lookup`, but without reading a file's array."""
    if key in arrays:
        return not isinstance(arrays, dict) or arrays[key] is not None
    return "/" in key and lookup(arrays, key) is not None


def find_roles(arrays: Mapping[str, Any], source: str, chosen: Mapping[str, Any]) -> Roles:
    """The keys that the user chose, and for the other roles those with the usual names."""
    fitted = chosen.get("log_probs") == FITTED
    chosen = {**chosen, "log_probs": None} if fitted else chosen
    named = {role: _chosen(arrays, role, keys) for role, keys in chosen.items() if keys is not None}
    taken = {key for keys in named.values() for key in _listed(keys)}
    usual = {role: [key for key in keys if key not in taken and has(arrays, key)] for role, keys in NAMES.items()}
    roles = Roles({role: keys[0] for role, keys in usual.items() if keys} | named, set(named), rllib=is_rllib(arrays))
    parts = sorted(key for key in map(str, arrays) if key.startswith(PART))
    if parts and "observations" not in roles.keys:
        roles.keys["observations"] = parts
        roles.notes.append(f"The observations are {', '.join(parts)}.")
    for role in REQUIRED:
        if role not in roles.keys:
            raise InputError(f"The {source} has no {role!r}. {list_keys(arrays)} Name the right one with {role}=.")

    _pair_successors(arrays, roles)
    if "episode" not in roles.keys and "time" not in named:
        roles.keys.pop("time", None)
    if "log_probs" in roles.keys:
        roles.keys.pop("densities", None)
    if "observations" not in named:
        _refuse_unread_parts(arrays, roles)
    _note_unused(arrays, roles)
    if fitted:
        roles.keys = {role: keys for role, keys in roles.keys.items() if role not in ("log_probs", "densities")}
    return roles


def list_keys(arrays: Mapping[str, Any]) -> str:
    return f"Its keys are: {', '.join(list(map(str, arrays))[:40]) or 'none'}."


def rows_in(values: Any, name: str) -> int:
    """The length of an array, or of the first in a structure."""
    first = next(leaves(values), (None, ()))[1]
    return len(first) if isinstance(first, list) else len(as_array(first, name))


def _listed(keys: Any) -> list[str]:
    return [keys] if isinstance(keys, str) else list(keys)


def _chosen(arrays: Mapping[str, Any], role: str, keys: Any) -> str | list[str]:
    if not isinstance(keys, str | list | tuple) or not keys or not all(isinstance(key, str) for key in keys):
        raise InputError(f"{role}= is a {type(keys).__name__}, not a key. Put the array in the mapping, and name it.")
    keys = _listed(keys)
    for key in keys:
        if not has(arrays, key):
            raise unknown(f"key for {role}", key, map(str, arrays))
    if len(keys) > 1 and role not in (*STRUCTURED, "costs"):
        raise InputError(f"{role}= names {len(keys)} keys. Combine them into one array.")
    return keys if len(keys) > 1 else keys[0]


def _pair_successors(arrays: Mapping[str, Any], roles: Roles) -> None:
    """Successors must be those of the very key that serves as the observations."""
    keys = _listed(roles.keys["observations"])
    if "next_observations" in roles.named:
        if len(_listed(roles.keys["next_observations"])) != len(keys):
            raise InputError("next_observations= must name one key for each of observations=, in the same order.")
        return
    usual = roles.keys.pop("next_observations", None)
    candidates = [successor_keys(key) for key in keys]
    if len(keys) == 1 and "observations" in roles.named:
        # Those of a usual name belong to the usual observations, if the mapping has any others.
        rivals = any(has(arrays, key) for key in NAMES["observations"] if key != keys[0])
        first = next((key for key in NAMES["observations"] if has(arrays, key)), None)
        own = [name for name in candidates[0] if keys[0] in name or keys[0] == first]
        candidates = [own + [usual] * (usual is not None and not rivals)]
    found = [next((name for name in names if has(arrays, name)), None) for names in candidates]
    if None not in found:
        roles.keys["next_observations"] = found[0] if isinstance(roles.keys["observations"], str) else found


def _refuse_unread_parts(arrays: Mapping[str, Any], roles: Roles) -> None:
    """Images among the observations that were found, and anything beside them that was observed too."""
    rewards = _shape(lookup(arrays, roles.keys["rewards"]))
    axes = 2 if len(rewards) > 1 and rewards[1] > 1 else 1  # of episodes and steps
    parts: dict[str, tuple[int, ...]] = {}
    for key in _listed(roles.keys["observations"]):
        parts |= {"/".join([key, *map(str, path)]): _shape(x) for path, x in leaves(lookup(arrays, key))}
    images = [key for key, shape in parts.items() if may_be_image(shape[axes:]) or key.startswith(f"{PART}image")]
    unread = images if len(images) < len(parts) else []  # alone, they are read or refused by their size

    used = {key for keys in roles.keys.values() for key in _listed(keys)}
    for key in (key for key in arrays if isinstance(key, str) and key not in used and has(arrays, key)):
        if re.search(SEEN, key.lower()):
            unread.append(key)
        elif not re.search("next|final|terminal|info|metadata", key):
            with suppress(InputError):  # a pickled array
                shapes = [_shape(x) for _, x in leaves(arrays[key])]
                unread += [key] * any(x[:1] >= rewards[:1] and may_be_image(x[axes:]) for x in shapes)
    if unread:
        raise left_out(unread, [key for key in parts if key not in unread])


def _shape(values: Any) -> tuple[int, ...]:
    """Without making an array. Lists go by their first item."""
    if isinstance(values, list | tuple):
        return (len(values), *(_shape(values[0]) if values else ()))
    return tuple(getattr(values, "shape", ()))


def _note_unused(arrays: Mapping[str, Any], roles: Roles) -> None:
    used = {key for keys in roles.keys.values() for key in _listed(keys)}
    filled = set(roles.keys)
    if "densities" in filled:
        filled.add("log_probs")
    if "absorbing" in filled:
        filled.add("terminals")
    roles.notes += unused_notes((key for key in map(str, arrays) if key not in used and has(arrays, key)), filled)
    if roles.keys.get("log_probs") == "infos/action_log_probs" and "log_probs" not in roles.named:
        roles.notes.append("In a set that mixes policies, infos/action_log_probs is not the density of the mixture.")
