"""d3rlpy's buffers and dumps. Neither stores an episode's final observation, nor bounds."""

from collections.abc import Mapping
from itertools import count, takewhile
from typing import Any

from ...errors import InputError
from ..log import Log
from .episodes import join_episodes

FIELDS = ("observations", "actions", "rewards")


def read_d3rlpy(buffer: Any, /) -> Log:
    if any(kind.__name__ == "FrameStackTransitionPicker" for kind in type(buffer.transition_picker).__mro__):
        raise InputError(
            "The d3rlpy buffer stacks frames with a FrameStackTransitionPicker, but its episodes hold single ones. "
            "Pass buffer.episodes, with history= for the earlier frames; the columns are not in d3rlpy's order."
        )
    episodes = [{name: _tupled(getattr(episode, name)) for name in FIELDS} for episode in buffer.episodes]
    log = join_episodes("d3rlpy buffer", episodes, [episode.terminated for episode in buffer.episodes])
    if buffer.dataset_info.action_space.name == "DISCRETE":
        # Left to itself, d3rlpy calls any whole numbers discrete, so its word alone does not settle it.
        if log.actions.dtype.kind != "f":
            raise InputError(
                "The d3rlpy buffer has discrete actions, but torch_dpe needs continuous ones. If they are amounts, "
                "build the buffer with action_space=d3rlpy.ActionSpace.CONTINUOUS."
            )
        log.notes.append("d3rlpy calls these actions discrete, as it does any whole numbers. They are read as amounts.")
    return log


def read_d3rlpy_dump(file: Mapping[str, Any], /) -> Log:
    def field(key: str) -> Any:
        if key not in file and f"{key}_0" not in file:
            raise InputError(f"The d3rlpy dump has no {key!r}. Dump the buffer again.")
        parts = takewhile(file.__contains__, (f"{key}_{position}" for position in count()))
        return file[key][()] if key in file else tuple(file[part][()] for part in parts)

    indices = range(int(file["num_episodes"]))
    episodes = [{name: field(f"{name}_{index}") for name in FIELDS} for index in indices]
    return join_episodes("d3rlpy dump", episodes, [bool(field(f"terminated_{index}")) for index in indices])


def _tupled(values: Any) -> Any:
    """d3rlpy keeps tuple observations in lists, which would pass for rows."""
    return tuple(values) if isinstance(values, list) else values
