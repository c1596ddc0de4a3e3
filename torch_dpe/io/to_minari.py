"""Writing episodes as a local Minari data set."""

from __future__ import annotations

import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ..errors import InputError, require
from .log import Log

# Minari has no place of its own for these. The first two are entries of each episode's infos.
LOG_PROB = "log_prob"
OBSERVED = "observation_logged"
METADATA_KEY = "torch_dpe"


def write_minari(log: Log, finals: np.ndarray, dataset_id: str, **details: Any) -> Any:
    """`finals` [episodes, S] are the observations after each last row, or stand-ins for them."""
    minari = require("minari", "minari")
    try:
        minari.dataset.minari_dataset.parse_dataset_id(dataset_id)
    except (ValueError, TypeError) as error:
        raise InputError(f"{dataset_id!r} is not a Minari id. Give one like 'clinic/doses-v0'.") from error
    if (folder := minari.storage.get_dataset_path(dataset_id)).exists():
        raise InputError(f"The Minari data set {dataset_id!r} exists already, in {folder}. Give a new name or version.")

    observations, actions = log.observations, log.actions
    offsets, episodes = [0, *(np.flatnonzero(log.terminals | log.timeouts) + 1).tolist()], []
    for index, known in enumerate(log.has_final.tolist()):
        rows = slice(offsets[index], offsets[index + 1])
        # Minari's consumers count on one more observation than steps, so a stand-in is written and marked.
        infos: dict[str, list[Any]] = {OBSERVED: [True] * (rows.stop - rows.start) + [known]}
        if log.log_probs is not None:
            infos[LOG_PROB] = [0.0, *log.log_probs[rows].tolist()]
        infos |= {name: [0.0, *values[rows].tolist()] for name, values in log.costs.items()}
        episode = minari.data_collector.EpisodeBuffer(
            observations=np.vstack([observations[rows], finals[index]]),
            actions=actions[rows],
            rewards=log.rewards[rows].tolist(),
            terminations=log.terminals[rows].tolist(),
            truncations=log.timeouts[rows].tolist(),
            infos=infos,
        )
        episodes.append(episode)

    low, high = (-np.inf, np.inf) if log.action_bounds is None else log.action_bounds
    with warnings.catch_warnings(), _removed_on_failure(folder):
        warnings.filterwarnings("ignore", r"`\w+` is set to None|env_spec is None")  # one for each optional detail
        dataset = minari.create_dataset_from_buffers(
            dataset_id,
            episodes,
            observation_space=Box(-np.inf, np.inf, observations.shape[1:], observations.dtype.type),
            action_space=Box(low, high, actions.shape[1:], actions.dtype.type),
            **details,
        )
        dataset.storage.update_metadata({METADATA_KEY: {k: v for k, v in log.metadata.items() if k != "source"}})
    return dataset


@contextmanager
def _removed_on_failure(folder: Path) -> Iterator[None]:
    """Minari writes its own files. Half of them would block the id, or pass for the whole."""
    try:
        yield
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
