"""Logged episodes, in the user's own units."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..io.archive import HEADER_KEY, VERSION, write_archive
from ..io.encoding import encode
from ..io.findings import Finding
from ..io.log import UNFINISHED, Log
from ..io.memory import chunks, gather
from ..io.outputs import check_replaceable, has_member
from ..io.to_minari import write_minari

is_saved = has_member(f"{HEADER_KEY}.npy")  # whether `Dataset.save` wrote a file


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Ragged episodes, one row a transition, each episode's rows together and in order. Made by `load`.

    Every episode's last row has exactly one of `terminals` (the episode really ended) and `timeouts` (the log
    was cut short); no other row has either. Treat the tensors as read-only: large ones are maps of a file.
    """

    observations: Tensor  # [N, S]
    actions: Tensor  # [N, A]
    rewards: Tensor  # [N]
    terminals: Tensor  # [N] bool
    timeouts: Tensor  # [N] bool
    log_probs: Tensor | None = None  # [N], the joint log density of the logged action
    successors: Tensor | None = None  # [N, S] if logged; otherwise each row's successor is the next row
    has_final: Tensor | None = None  # [episodes] bool: is the last row's successor real? None: all, if logged
    action_bounds: tuple[Tensor, Tensor] | None = None  # low [A] and high [A], possibly infinite
    notes: tuple[str, ...] = ()  # what the reader inferred, in plain words
    metadata: dict[str, Any] = field(default_factory=dict)  # JSON values, such as column names and their order
    groups: Tensor | None = None  # [episodes] int64, numbered from 0 without gaps: episodes that are not independent
    continuing: bool = False  # is each episode a stretch of a process with no start and no end?
    history: int = 0  # earlier steps whose observations and actions are part of each observation
    findings: tuple[Finding, ...] = ()  # what looks wrong in the logs as a whole
    costs: Tensor | None = None  # [N, C], more outcomes, summed and discounted as the rewards are
    cost_names: tuple[str, ...] = ()
    weights: Tensor | None = None  # [episodes], how much each counts, as given
    # Episodes that were lost before their first outcome. They have no transition, but belong to the population.
    unfinished_starts: Tensor | None = None  # [M, S]
    unfinished_weights: Tensor | None = None  # [M], if there are weights
    unfinished_hosts: Tensor | None = (
        None  # [M], the episode that each goes with in `select`: a random one of its group
    )
    # What was done in the row at which an episode was lost, which may be why it was. NaN where none was logged.
    unfinished_actions: Tensor | None = None  # [M, A]
    lost_actions: Tensor | None = None  # [N, A], on the row before that one, whose successor it was taken in
    extras: dict[str, np.ndarray] = field(default_factory=dict)  # [episodes] each: a table's other columns, never saved

    def __len__(self) -> int:
        return len(self.rewards)

    def __repr__(self) -> str:
        return (
            f"Dataset({len(self)} transitions, {self.num_episodes} episodes, "
            f"observations [{self.observations.shape[1]}], actions [{self.actions.shape[1]}])"
        )

    @cached_property
    def offsets(self) -> Tensor:
        """Episode e holds rows `offsets[e]` up to `offsets[e + 1]`."""
        ends = (self.terminals | self.timeouts).nonzero()[:, 0] + 1
        return torch.cat([ends.new_zeros(1), ends])

    @property
    def num_episodes(self) -> int:
        return len(self.offsets) - 1

    @property
    def lengths(self) -> Tensor:
        return self.offsets.diff()

    @property
    def steps(self) -> Tensor:
        """Each row's time step, from 0."""
        return torch.arange(len(self)) - self.offsets[:-1].repeat_interleave(self.lengths)

    @property
    def columns(self) -> list[str] | None:
        """The observations' names, if they came from a table."""
        return self.metadata["observation_names"] if "observation_columns" in self.metadata else None

    @property
    def returns(self) -> Tensor:
        """Each episode's plain sum of rewards."""
        return torch.segment_reduce(self.rewards.double(), "sum", lengths=self.lengths)

    @property
    def final_known(self) -> Tensor:
        """For each episode, whether the observation after its last row was logged."""
        if self.has_final is not None:
            return self.has_final
        return self.terminals.new_full((self.num_episodes,), self.successors is not None)

    @property
    def next_observations(self) -> Tensor:
        """Each row's successor. Where a final observation was not logged, the row's own stands in."""
        return self.successors if self.successors is not None else self.successors_of(torch.arange(len(self)))

    def successors_of(self, rows: Tensor) -> Tensor:
        if self.successors is not None:
            return self.successors[rows]
        return self.observations[rows + ~(self.terminals[rows] | self.timeouts[rows])]

    def rows_of(self, episodes: Tensor) -> tuple[Tensor, Tensor]:
        """The rows of the given episodes, and each row's time step."""
        starts = self.offsets[episodes]
        lengths = self.offsets[episodes + 1] - starts
        steps = torch.arange(int(lengths.sum())) - (lengths.cumsum(0) - lengths).repeat_interleave(lengths)
        return starts.repeat_interleave(lengths) + steps, steps

    def select(self, episodes: Tensor | Sequence[int]) -> Dataset:
        """A copy that holds only the given episodes. Large columns are mapped from a temporary file."""
        episodes = torch.as_tensor(episodes)
        changes = columns_at(self, self.rows_of(episodes)[0]) | episodes_at(self, episodes)
        if self.has_final is not None:
            changes["has_final"] = self.has_final[episodes]
        return replace(self, **changes)

    def split(self, fraction: float, *, seed: int = 0) -> tuple[Dataset, Dataset]:
        """Two data sets of whole episodes, the first with `fraction` of them. Groups, if any, stay whole instead."""
        owners = units_of(self)
        total, unit = int(owners.max()) + 1, "episode" if self.groups is None else "group"
        count = round(fraction * total) if 0 < fraction < 1 else 0
        if not 0 < count < total:
            raise InputError(
                f"Splitting {total} {unit}s at {fraction} leaves one side empty. "
                f"Give a fraction between 0 and 1 that leaves at least one {unit} on each side."
            )
        first = drawn_units(owners, count, seed)
        return self.select(first.nonzero()[:, 0]), self.select((~first).nonzero()[:, 0])

    def encode(self, observations: Any, *, actions: Any = None) -> Tensor:
        """New table rows, or a batch of dict or tuple observations, as the `[N, S]` that a policy takes.

        With a `history`, a table needs its episode, time and action columns. Arrays are one episode so far, and
        `actions` are those taken between its observations.
        """
        return encode(observations, self.metadata, actions).to(self.observations.dtype)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the numbers, flags, bounds and groups. Notes, names and the source's format play no part."""
        digest = hashlib.sha256(b"continuing" if self.continuing else b"")
        for key, array in self._arrays().items():
            digest.update(f"{key} {array.dtype} {array.shape}".encode())
            for rows in chunks(array):
                digest.update(np.ascontiguousarray(array[rows]).data)
        return digest.hexdigest()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file, atomically. `load` restores it exactly, and `np.load` finds D4RL's keys in it."""
        header = {
            "version": VERSION,
            "notes": self.notes,
            "metadata": self.metadata,
            "continuing": self.continuing,
            "history": self.history,
            "cost_names": self.cost_names,
            "findings": [asdict(finding) for finding in self.findings],
        }
        check_replaceable(path := Path(path).expanduser(), is_saved)
        write_archive(path, {HEADER_KEY: np.array(json.dumps(header)), **self._arrays()})

    def to_minari(self, dataset_id: str, **details: Any) -> Any:
        """Write and return a local Minari data set. `details`, such as `author`, go to Minari."""
        arrays = {key: array for key, array in self._arrays().items() if key not in UNFINISHED}
        log = Log("data set", **arrays, metadata=self.metadata)
        log.has_final, log.costs = self.final_known, {x: log.costs[:, at] for at, x in enumerate(self.cost_names)}
        return write_minari(log, self.successors_of(self.offsets[1:] - 1).numpy(), dataset_id, **details)

    def _arrays(self) -> dict[str, Any]:
        names = ("observations", "actions", "rewards", "terminals", "timeouts", "log_probs", "groups")
        tensors = {name: getattr(self, name) for name in names}
        if self.successors is not None:
            tensors |= {"next_observations": self.successors, "has_final": self.final_known}
        if self.action_bounds is not None:
            tensors["action_bounds"] = torch.stack(self.action_bounds)
        tensors |= {name: getattr(self, name) for name in ("costs", "weights", "lost_actions", *UNFINISHED)}
        return {key: tensor.numpy(force=True) for key, tensor in tensors.items() if tensor is not None}


def columns_at(data: Dataset, rows: Tensor) -> dict[str, Any]:
    """Copies of the fields that have a value for each row."""
    names = ("observations", "actions", "rewards", "terminals", "timeouts", "log_probs", "successors", "costs")
    return {name: gather(x, rows) for name in (*names, "lost_actions") if (x := getattr(data, name)) is not None}


def episodes_at(data: Dataset, episodes: Tensor) -> dict[str, Any]:
    """The fields that have a value for each episode, for new episodes that come from these old ones.

    An old episode may occur several times, as when it is cut into pieces. Its unfinished starts go with the first.
    """
    changes: dict[str, Any] = {"extras": {name: values[episodes.numpy()] for name, values in data.extras.items()}}
    if data.weights is not None:
        changes["weights"] = data.weights[episodes]
    if data.groups is not None:
        kept, changes["groups"] = data.groups[episodes].unique(return_inverse=True)
        if names := data.metadata.get("group_names"):
            changes["metadata"] = data.metadata | {"group_names": [names[group] for group in kept.tolist()]}
    if data.unfinished_starts is not None:
        nowhere = len(episodes)
        places = torch.full((data.num_episodes,), nowhere)
        hosts = places.scatter_reduce(0, episodes % len(places), torch.arange(nowhere), "amin")[hosts_of(data)]
        stay = hosts < nowhere
        for name in UNFINISHED:
            values = hosts if name == "unfinished_hosts" else getattr(data, name)
            changes[name] = values[stay] if values is not None and stay.any() else None
    return changes


def hosts_of(data: Dataset) -> Tensor:
    """The episode that each unfinished start goes with, [M]. In a data set made by hand, they are dealt in turn."""
    if data.unfinished_hosts is not None:
        return data.unfinished_hosts
    return torch.arange(0 if data.unfinished_starts is None else len(data.unfinished_starts)) % data.num_episodes


def or_blank(actions: Tensor | None, like: Tensor) -> Tensor:
    """Lost rows' actions; or if none were logged, NaN in the shape of `like`."""
    return torch.full_like(like, torch.nan) if actions is None else actions


def units_of(data: Dataset) -> Tensor:
    """Each episode's independent unit, [E]: its group, or else itself."""
    return torch.arange(data.num_episodes) if data.groups is None else data.groups


def drawn_units(units: Tensor, count: int, seed: int) -> Tensor:
    """Which episodes [E] belong to `count` units drawn at random."""
    order = torch.randperm(int(units.max()) + 1, generator=torch.Generator().manual_seed(seed))
    return torch.isin(units, order[:count])
