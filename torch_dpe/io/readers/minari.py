"""Minari data sets, in any of its storage formats."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, require, unknown
from ..columns import check_continuous
from ..layout import leaves, take
from ..log import FITTED, Log, counted
from ..to_minari import LOG_PROB, METADATA_KEY, OBSERVED
from .episodes import join_episodes


def open_minari(folder: Path) -> Any:
    """The data set in a folder, or in that folder's `data`."""
    folder = folder / "data" if (folder / "data" / "metadata.json").is_file() else folder
    if not (folder / "metadata.json").is_file():
        raise InputError(f"{folder} has no data/metadata.json, so it is no Minari data set. Give a data file's path.")
    minari = require("minari", "minari")
    try:
        # Without stored spaces Minari would import and run whatever environment the file names.
        if {"observation_space", "action_space"} <= set(json.loads((folder / "metadata.json").read_bytes())):
            return minari.MinariDataset(folder)
    except (ValueError, KeyError, TypeError, AssertionError, ImportError, OSError) as error:
        raise InputError(f"Minari cannot open {folder}: {error!r}. Check it with minari.MinariDataset.") from error
    raise InputError(
        f"{folder} does not store its spaces, and finding them would run the environment that it names. "
        "If you trust it, open it with minari.MinariDataset and pass that object."
    )


def local_minari(name: str) -> Path:
    """Where Minari keeps the data set with this id."""
    folder = require("minari.storage", "minari").get_dataset_path(name)
    if not folder.is_dir():
        raise InputError(f"There is no file or local Minari data set {name!r}. To fetch one: minari download {name}")
    return folder


def read_minari(dataset: Any, /, *, log_probs: str | None = None, costs: Sequence[str] = ()) -> Log:
    """The keywords name entries of the infos."""
    check_continuous(dataset.action_space)
    episodes, terminated, has_final, unflagged, early = [], [], [], 0, 0
    for episode in _episodes(dataset):
        steps, infos = len(episode.rewards), episode.infos or {}
        if steps == 0:
            continue
        stored = len(next(leaves(episode.observations))[1])
        if stored not in (steps, steps + 1):
            raise InputError(f"Episode {episode.id} has {stored} observations for {steps} steps. Write it again.")
        fields = {
            "observations": take(episode.observations, slice(steps)),
            "next_observations": take(episode.observations, np.arange(1, steps + 1).clip(max=stored - 1)),
            "actions": episode.actions,
            "rewards": episode.rewards,
        }
        for name in filter(None, (None if log_probs == FITTED else log_probs, *costs)):
            if name not in infos:
                raise unknown(f"entry of episode {episode.id}'s infos", name, infos)
        if log_probs != FITTED and (key := log_probs or LOG_PROB) in infos:
            fields["log_probs"] = infos[key][-steps:]  # the first info is the reset's
        fields["costs"] = {name: infos[name][-steps:] for name in costs}
        episodes.append(fields)
        terminated.append(bool(episode.terminations[-1]))
        has_final.append(stored > steps and bool(infos.get(OBSERVED, [True])[-1]))
        unflagged += not (episode.terminations[-1] or episode.truncations[-1])
        early += bool(np.any(episode.terminations[:-1]))

    log = join_episodes("Minari data set", episodes, terminated)
    if len(log.rewards) != dataset.total_steps:
        raise InputError(
            f"Minari returned {len(log.rewards):,} of the {dataset.total_steps:,} steps that it lists. Its Arrow "
            "storage loses steps of very long episodes and of those without a final observation: store it as HDF5."
        )
    log.has_final = None if all(has_final) else has_final
    log.observation_space, log.action_bounds = dataset.observation_space, dataset.action_space
    log.metadata = dataset.storage.metadata.get(METADATA_KEY, {})
    log.history = log.metadata.get("history", 0)
    if unflagged:
        log.notes.append(f"No end flag closes {counted(unflagged, 'episode')}: read as time limits.")
    if early:
        log.notes.append(f"Ignored terminations before the last step of {counted(early, 'episode')}.")
    return log


def _episodes(dataset: Any) -> Iterator[Any]:
    try:
        yield from dataset.iterate_episodes()
    except (OSError, ValueError, KeyError, RuntimeError, AssertionError) as error:
        raise InputError(
            f"The Minari data set in {dataset.storage.data_path} is damaged or cut short ({error}). Copy it again."
        ) from error
