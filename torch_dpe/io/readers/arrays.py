"""Arrays under the names in `names.py`: end to end, stacked by episode, or in a list of episodes."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...errors import InputError
from ..log import Log
from .fields import Fields, Roles, find_roles, list_keys, rows_in
from .flat import MARKS, read_flat
from .stretches import LABELS, end_to_end, unstacked

KEYWORDS = (
    *("observations", "actions", "rewards", "next_observations", "terminals", "timeouts", "log_probs"),
    *("episode", "time", "groups", "weights", "costs", "continuing"),
)


def read_arrays(arrays: Mapping[str, Any], source: str = "mapping of arrays", /, **options: Any) -> Log:
    """The options are among `KEYWORDS`. All but `continuing` name keys, and ids and weights may be arrays."""
    if arrays.get("n_actions") is not None:
        raise InputError(f"The {source} has n_actions, so its actions are discrete. torch_dpe needs continuous ones.")
    roles = _roles(arrays, source, options)
    fields = roles.read(arrays)
    fields |= _given_ids(options)
    if (flat := unstacked(fields, source, roles.notes)) is not None:
        return _finish(source, flat, roles)
    if not fields.keys() & MARKS:
        _mark_episodes(fields, roles, options.get("continuing", False), f"The {source}", list_keys(arrays))
    return _finish(source, fields, roles)


def read_episodes(
    episodes: Sequence[Mapping[str, Any]], source: str = "list of episodes", whole: bool = False, /, **options: Any
) -> Log:
    """`whole` says that each mapping is one episode, whatever its flags; otherwise it may hold several."""
    if not episodes:
        raise InputError(f"The {source} is empty. Give at least one logged episode.")
    roles = _roles(episodes[0], f"first episode of the {source}", options)
    roles.named |= {"episode"} if whole else set()
    for index, episode in enumerate(episodes):
        if episode.keys() - episodes[0].keys():  # the first episode's keys would leave these unread
            found = _roles(episode, f"episode {index} of the {source}", options).keys
            for role in ("observations", "log_probs", "densities"):
                if found.get(role) != roles.keys.get(role):
                    raise InputError(f"Episodes 0 and {index} differ in their {role}. Give them all the same keys.")
    stretches = [roles.read(episode) for episode in episodes]
    fields = end_to_end(stretches, source, roles.notes, whole=whole)
    fields |= _given_ids(options)
    return _finish(source, fields, roles)


def _roles(arrays: Mapping[str, Any], source: str, options: Mapping[str, Any]) -> Roles:
    ids = _given_ids(options)
    roles = find_roles(arrays, source, {x: keys for x, keys in options.items() if x != "continuing" and x not in ids})
    roles.named |= ids.keys()
    return roles


def _given_ids(options: Mapping[str, Any]) -> Fields:
    """The ids and weights that were passed as arrays, and not as keys."""
    return {role: options[role] for role in LABELS if not isinstance(options.get(role), str | None)}


def _mark_episodes(fields: Fields, roles: Roles, continuing: bool, subject: str, keys: str) -> None:
    """For rows with no marks of episodes at all."""
    count = rows_in(fields["rewards"], "rewards")
    if continuing:
        fields["terminals"], fields["timeouts"] = [False] * count, [False] * (count - 1) + [True] * (count > 0)
    elif roles.keys["observations"] == "context":
        fields["terminals"], fields["timeouts"] = [True] * count, [False] * count
        roles.notes.append("With a context and no end flags, each row is a one-step episode.")
    else:
        raise InputError(
            f"{subject} has no 'terminals', so its episodes cannot be told apart. {keys} Add terminals (true where an "
            "episode really ends) or timeouts (true where its log is cut short), name the ids with episode=, or for "
            "one unbroken log give continuing=True."
        )


def _finish(source: str, fields: Fields, roles: Roles) -> Log:
    log = read_flat(source, fields, roles)
    if isinstance(keys := roles.keys["observations"], list):
        log.observation_keys = keys
    return log
