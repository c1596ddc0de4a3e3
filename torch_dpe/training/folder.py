"""A run's folder: its lock, and all that is written to it but the reports."""

from __future__ import annotations

import hashlib
import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import tomli_w
from filelock import FileLock, Timeout
from torch import nn

from ..data import codebook
from ..data.dataset import Dataset
from ..errors import InputError
from ..io.atomic import DRAFTS, write_file
from ..io.outputs import Recogniser, check_replaceable
from ..policies.origin import Origin, origin_of, row_hashes
from . import old_runs, storage
from .config import Config, dotted
from .fallback import same_signature
from .layout import CONFIG, EXPORTED, ORIGIN, OTHER_CONFIG, POLICY, RESULT, SAFE_POLICY, file_of_round
from .run import Run
from .saving import files_of_export, is_part_of_a_policy, save_export, save_origin, save_policy
from .verdict import BASELINE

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


def _signed(settings: str) -> str:
    """The first line shows whether anyone has edited the rest."""
    return f"# Written by torch_dpe ({hashlib.sha256(settings.encode()).hexdigest()[:12]})\n{settings}"


def _is_signed(file: Path) -> bool:
    text = file.read_text("utf-8", "replace")
    return text == _signed(text.partition("\n")[2])


class RunFolder:
    def __init__(
        self, config: Config, logs: Dataset, origin: Origin, identity: dict[str, str], baseline: list[float] | None
    ) -> None:
        """A resumed run must have the first one's settings, logs, `identity` and `baseline`, which is a signature."""
        self.path, self.config = Path(config.out or "").expanduser(), config
        self.logs, self.origin, self.baseline = logs, origin, baseline
        self.settings = dotted({k: v for k, v in config.to_dict().items() if k not in _MAY_CHANGE})
        self.settings |= {"the data's fingerprint": logs.fingerprint} | identity
        # Some fits keep logged values, such as the fixed columns of a roll-out, and an exact resume needs them. So
        # checkpoints are sealed with the logs themselves, which whoever resumes has, and a mere reader has not.
        self._secret = hashlib.sha256(row_hashes(logs.observations, logs.actions, logs.rewards).tobytes()).digest()
        self._retracted = False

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
                state = storage.read(file, "checkpoint", self._secret)
            except storage.DamagedError as error:
                warnings.warn(f"{error} Trying the checkpoint before it.", stacklevel=2)
                continue
            self._check_same(state["settings"])
            self._check_baseline(state["settings"])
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

    def _check_baseline(self, saved: dict[str, Any]) -> None:
        if "baseline" in saved:
            had, same = saved["baseline"] is not None, same_signature(saved["baseline"], self.baseline)
        else:  # earlier releases left only the result to show that there was one
            had = BASELINE in (old_runs.result_in(self.path).get("comparison") or {}).get("results", ())
            same = not had or self.baseline is not None
        if not same:
            began = "no baseline" if not had else "a baseline" if self.baseline is None else "another baseline"
            raise InputError(
                f"Cannot resume {self.path}: it began with {began}, and its verdict goes by that. "
                "Give the same baseline as then, or choose another out."
            )

    def _check_vacant(self, exports: bool) -> None:
        """Before the work starts: every name that the run will write must be free, or its own."""
        names: dict[Path, Recogniser] = {
            self.path / RESULT: lambda file: bool(old_runs.result_in(file.parent)),
            self.path / codebook.FILE: codebook.is_codebook,
            self.path / ORIGIN: partial(storage.is_kind, kind="origin"),
        }
        rounds = range((self.config.rounds or 0) + 1) if self.config.keep == "all" else ()
        for file in (self.path / SAFE_POLICY, *(file_of_round(self.path, x) for x in rounds), self.path / POLICY):
            if file.name != POLICY:  # which marks the folder as a run's
                names[file] = partial(storage.is_kind, kind="policy")
            if exports:
                names[export := file.with_suffix(EXPORTED)] = is_part_of_a_policy
                names[codebook.beside(export)] = codebook.is_codebook
        try:
            for file, ours in names.items():
                check_replaceable(file, ours)
        except InputError:
            raise InputError(f"The run would overwrite {file}, which is not its own. Choose another out.") from None

    def begin(self, source: Path | None, exports: bool) -> None:
        """`source` is the file that the config came from. With `exports`, the policies may need those beside them."""
        self._check_vacant(exports)
        with self.writing():
            if not self._checkpoints():
                self._save_config(source)
            for leftover in (*self.path.glob(DRAFTS), *self.path.glob(f"checkpoints/{DRAFTS}")):
                leftover.unlink()
            save_origin(self.origin, self.path)

    def _save_config(self, source: Path | None) -> None:
        text, file = _signed(tomli_w.dumps(self.config.to_dict())), self.path / CONFIG
        if file.is_file() and file.read_bytes() == text.encode():
            return
        try:
            check_replaceable(file, _is_signed, [source])
        except InputError:
            check_replaceable(file := self.path / OTHER_CONFIG, _is_signed, [source])
        write_file(file, text)

    def save(self, state: dict[str, Any], policy: nn.Module) -> None:
        """A round's checkpoint, and its policy."""
        unset = [name for name, value in vars(self.config).items() if value is None and name not in _MAY_CHANGE]
        unset += [f"nuisances.{name}" for name, value in vars(self.config.nuisances).items() if value is None]
        settings = {"values": self.settings, "known": [*self.settings, *unset], "baseline": self.baseline}
        file = self.path / "checkpoints" / f"round-{state['round']:06}.npz"
        with self.writing():
            storage.write(file, "checkpoint", state | {"settings": settings}, self._secret)
            for old in [x for x in self._checkpoints() if x <= file][_KEPT:]:
                old.unlink()
            self._retract()
            save_policy(policy, self.path / POLICY, self.origin.judged("untested"), self.config.wants_verdict)

    def save_round(self, number: int, policy: nn.Module) -> None:
        with self.writing():
            self._save_whole(policy, file_of_round(self.path, number), self.origin.judged("untested"))

    def conclude(self, run: Run) -> None:
        with self.writing():
            self._retract()
            for policy, name in ((run.policy, POLICY), (run.safe_policy, SAFE_POLICY)):
                if policy is not None:
                    self._save_whole(policy, self.path / name, origin_of(policy) or self.origin)
            write_file(self.path / RESULT, json.dumps(run.to_dict(), indent=1))

    def _save_whole(self, policy: nn.Module, file: Path, origin: Origin) -> None:
        for stale in files_of_export(file):
            stale.unlink()
        save_policy(policy, file, origin, self.config.wants_verdict)
        save_export(policy, file, self.logs, origin)

    def _retract(self) -> None:
        """Before the policy is replaced, take away all that was said of the one before."""
        if self._retracted:
            return
        safe, first = self.path / SAFE_POLICY, file_of_round(self.path, 0)
        keeps = storage.is_kind(safe, "policy") and old_runs.is_unproved(safe) and not first.exists()
        for file in (*files_of_export(safe), safe):
            if keeps:  # it stays the run's round=0
                first.parent.mkdir(exist_ok=True)
                file.rename(first.with_name(file.name.replace(safe.stem, first.stem)))
            file.unlink(missing_ok=True)
        for file in (self.path / RESULT, *files_of_export(self.path / POLICY)):
            file.unlink(missing_ok=True)
        self._retracted = True
