"""A run's folder: its lock, its config and its checkpoints."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import tomli_w
from filelock import FileLock, Timeout

from ..errors import InputError
from ..io.atomic import write_file
from . import storage
from .config import Config, dotted
from .saving import POLICY

_KEPT = 2  # checkpoints; the older is there in case the newer is damaged
_MAY_CHANGE = {"out", "data", "load", "collect", "env", "device", "progress", "log_every", "rollouts", "keep"}
# Settings that are now left open by default. A run that began with a number for one goes on with it.
_OPEN = (
    "folds",
    "holdout",
    "hidden",
    "clone_steps",
    "rounds",
    "steps",
    "batch_size",
    "refit_rows",
    "nuisances.refit_steps",
    "nuisances.ratio_steps",
)


def as_it_began(config: Config) -> Config:
    """`config`, with what it leaves open settled as when its run began."""
    for file in sorted(Path(config.out or "").expanduser().glob("checkpoints/round-*.npz"), reverse=True):
        with suppress(storage.DamagedError):
            saved, now = storage.read(file, "checkpoint")["settings"]["values"], dotted(config.to_dict())
            for name in _OPEN:
                if name in saved and name not in now and "nuisances.kind" not in now.keys() - saved.keys():
                    table, _, key = name.rpartition(".")
                    config = Config.read(config, **({table: {key: saved[name]}} if table else {key: saved[name]}))
            break
    return config


class RunFolder:
    def __init__(self, path: str, config: Config, identity: dict[str, str]) -> None:
        """`identity` names what else a resumed run must share with the first, such as the data's fingerprint."""
        self.path, self.config = Path(path).expanduser(), config
        self.settings = dotted({k: v for k, v in config.to_dict().items() if k not in _MAY_CHANGE}) | identity

    def _checkpoints(self) -> list[Path]:
        return sorted(self.path.glob("checkpoints/round-*.npz"), reverse=True)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The operating system drops the lock when its holder dies, so a killed run leaves none behind."""
        with self.writing():
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                lock = FileLock(self.path / ".lock").acquire(timeout=0)
            except Timeout:
                raise InputError(f"Another run is using {self.path}. Wait for it, or choose another out.") from None
        with lock:
            yield

    @contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write to {self.path}: {error.strerror or error}. What was saved before is intact; "
                "make room or mend the path, then resume",
            ) from error

    def latest(self, resume: bool) -> dict[str, Any] | None:
        """The newest sound checkpoint, or None if the run is new."""
        checkpoints = self._checkpoints()
        if not resume and (checkpoints or (self.path / POLICY).exists()):
            raise InputError(f"{self.path} already holds a run. Continue it with resume, or choose another out.")
        for file in checkpoints:
            try:
                state = storage.read(file, "checkpoint")
            except storage.DamagedError as error:
                warnings.warn(f"{error} Trying the checkpoint before it.", stacklevel=2)
                continue
            self._check_same(state["settings"])
            return state
        if checkpoints or (self.path / POLICY).exists():
            raise InputError(f"{self.path} has no sound checkpoint to resume from. Start again with another out.")
        return None

    def _check_same(self, saved: dict[str, Any]) -> None:
        # A setting that the checkpoint's release did not have cannot have been changed.
        known = dict.fromkeys(
            [
                *saved["known"],
                *(name for name in self.settings if name.startswith(("limits.", "allowed.", "parameter_bounds."))),
            ]
        )
        changed = [name for name in known if saved["values"].get(name) != self.settings.get(name)]
        if changed:
            told = (f"{name} was {saved['values'].get(name)} and is now {self.settings.get(name)}" for name in changed)
            remedy = "Restore that, as in the run's own config.toml, or choose another out."
            raise InputError(f"Cannot resume {self.path}: {'; '.join(told)}. {remedy}")

    def begin(self) -> None:
        with self.writing():
            for leftover in (*self.path.glob(".*.partial"), *self.path.glob("checkpoints/.*.partial")):
                leftover.unlink()
            if not self._checkpoints():
                write_file(self.path / "config.toml", tomli_w.dumps(self.config.to_dict()))

    def save(self, state: dict[str, Any]) -> None:
        unset = [name for name, value in vars(self.config).items() if value is None and name not in _MAY_CHANGE]
        unset += [f"nuisances.{name}" for name, value in vars(self.config.nuisances).items() if value is None]
        settings = {"values": self.settings, "known": [*self.settings, *unset]}
        file = self.path / "checkpoints" / f"round-{state['round']:06}.npz"
        with self.writing():
            storage.write(file, "checkpoint", state | {"settings": settings})
            for old in [x for x in self._checkpoints() if x <= file][_KEPT:]:
                old.unlink()
