"""What the formats that store one episode at a time share."""

from typing import Any

import numpy as np

from ...errors import InputError
from ..layout import concatenate, leaves
from ..log import FIT_THEM_ALL, Log


def join_episodes(source: str, episodes: list[dict[str, Any]], terminated: list[bool]) -> Log:
    """Episodes, each a mapping of `Log` fields, end to end. Those not terminated stop at a time limit."""
    for index, episode in enumerate(episodes):
        if ("log_probs" in episode) != ("log_probs" in episodes[0]):
            raise InputError(f"Only one of episodes 0 and {index} has log_probs. Add them. {FIT_THEM_ALL}")
        for path, array in leaves(episode):
            if len(array) != len(episode["rewards"]):
                raise InputError(
                    f"Episode {index} has {len(episode['rewards'])} rewards but {len(array)} {path[0]}. "
                    "Write the episode again, or leave it out."
                )
    lengths = np.array([len(episode["rewards"]) for episode in episodes], int)
    if not lengths.any():
        raise InputError(f"The {source} is empty. Give at least one logged episode.")
    try:
        fields = concatenate([episode for episode, length in zip(episodes, lengths, strict=True) if length])
    except (ValueError, KeyError) as error:
        raise InputError(f"The episodes differ in shape ({error}). Load those of one task only.") from error
    ends = np.zeros(lengths.sum(), bool)
    ends[lengths.cumsum() - 1] = True
    terminals = ends & np.repeat(np.array(terminated, bool), lengths)
    return Log(source, **fields, terminals=terminals, timeouts=ends & ~terminals)
