"""One typed config for Python, TOML and flags. Reading it does not import torch."""

from __future__ import annotations

import math
import numbers
import os
import tomllib
import types
import typing
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, Literal, TypedDict

from ..errors import InputError, unknown
from ..nuisances.settings import Neural, kind_named
from ..settings import budgets
from ..settings.allowed import Allowed
from ..settings.keywords import documented

_EXAMPLES = [Path(__file__).parents[up] / "configs" for up in (1, 2)]  # in a wheel, and in a checkout


@dataclass(frozen=True, kw_only=True)
class Collect:
    """Logs for the command line to collect from `env` when there is no data file."""

    episodes: int = 100
    policy: str | None = None  # a run folder, an exported policy or module:name; None acts at random
    noise: float | tuple[float, ...] | None = None


class Settings(TypedDict, total=False):
    """`Config` as keywords of `train`, for editors and type checkers."""

    gamma: float | None
    horizon: int | None
    effort: float
    seed: int
    limits: Mapping[str, float | str]
    allowed: Allowed | Mapping[str, Any] | None
    estimator: str
    smoothing: float | None
    reach: float
    imagined: float
    caution: float
    correction: float | str
    max_coefficient: float
    bandwidth: str | float | Sequence[float]
    kernel: str
    folds: int
    max_rows: int
    refit_rows: int
    nuisances: Any
    hidden: Sequence[int]
    clone_steps: int
    rounds: int
    steps: int
    batch_size: int
    optimizer: Literal["adam", "sgd"]
    learning_rate: float
    parameter_bounds: Sequence[float] | Mapping[str, Sequence[float]] | None
    trust: float
    pull: float
    holdout: float | None
    keep: Literal["last", "all"]
    log_every: int
    rollouts: int
    progress: bool
    out: str | os.PathLike[str] | None
    device: str | None
    load: dict[str, Any]
    collect: Collect | Mapping[str, Any] | None


@documented()
@dataclass(frozen=True, kw_only=True)
class Config:
    """The settings of a training run."""

    # The problem
    gamma: float | None = None
    horizon: int | None = None
    effort: float = 1.0
    seed: int = 0
    limits: dict[str, Any] = field(default_factory=dict)
    allowed: Allowed | None = None
    # The gradient
    estimator: str = "mpg"
    smoothing: float | None = None
    reach: float = budgets.REACH
    imagined: float = budgets.IMAGINED
    caution: float = 1.0
    correction: float | str = "auto"
    max_coefficient: float = budgets.LARGEST_PULL
    bandwidth: str | float | tuple[float, ...] = "auto"
    kernel: str = "gaussian"
    folds: int | None = None
    max_rows: int = 200_000
    refit_rows: int | None = None
    nuisances: Any = field(default_factory=Neural)
    # The actor and its ascent
    hidden: tuple[int, ...] | None = None
    clone_steps: int | None = None
    rounds: int | None = None
    steps: int | None = None
    batch_size: int | None = None
    optimizer: Literal["adam", "sgd"] = "adam"
    learning_rate: float = 1e-3
    parameter_bounds: tuple[float, ...] | dict[str, Any] | None = None
    # The guard against leaving the data
    trust: float = 1.0
    pull: float = 0.05
    # Reporting
    holdout: float | None = None
    keep: Literal["last", "all"] = "last"
    log_every: int = 1
    rollouts: int = 10
    progress: bool = True
    # Places
    out: str | None = None
    env: str | None = None
    device: str | None = None
    data: str | None = None
    load: dict[str, Any] = field(default_factory=dict)
    collect: Collect | None = None

    def __post_init__(self) -> None:
        for name, hint in typing.get_type_hints(Config).items():
            object.__setattr__(self, name, _typed(name, getattr(self, name), hint))
        object.__setattr__(self, "nuisances", _nuisances(self.nuisances))
        for name in ("steps", "learning_rate", "trust", "max_coefficient"):
            if getattr(self, name) is not None and not getattr(self, name) > 0:
                raise InputError(f"{name} is {getattr(self, name)}. Give a positive number.")
        for name in ("rounds", "clone_steps", "batch_size", "refit_rows", "pull", "log_every", "rollouts", "seed"):
            if not 0 <= (getattr(self, name) or 0) < math.inf:
                raise InputError(f"{name} is {getattr(self, name)}. Give a number, 0 or more.")
        if not 0 <= (self.holdout or 0) < 1:
            raise InputError(f"holdout is {self.holdout}. Give a share of the episodes, from 0 to below 1.")
        if self.hidden and min(self.hidden) < 1:
            raise InputError(f"hidden is {list(self.hidden)}. Give positive layer widths.")
        if isinstance(given := self.parameter_bounds, dict):
            given = {name: _typed("parameter_bounds", x, tuple[float, ...]) for name, x in dotted(given).items()}
            object.__setattr__(self, "parameter_bounds", given)
        for bounds in given.values() if isinstance(given, dict) else [given] if given is not None else ():
            if not (len(bounds) == 2 and bounds[0] <= bounds[1]):
                raise InputError(f"parameter_bounds is {list(bounds)}. Give [low, high], or those by parameter name.")
        for name, limit in self.limits.items():
            if limit != "logs" and not (isinstance(limit, numbers.Real) and math.isfinite(limit)):
                raise InputError(f"The limit on {name!r} is {limit!r}. Give a number, or 'logs'.")
        object.__setattr__(self, "limits", {name: x if x == "logs" else float(x) for name, x in self.limits.items()})

    @staticmethod
    def read(source: Config | Mapping[str, Any] | str | os.PathLike[str] | None = None, **changes: Any) -> Config:
        """From a TOML file, the name of a bundled example, a mapping or a Config, with `changes` on top."""
        file = source.file if isinstance(source, Config) else None
        if isinstance(source, str | os.PathLike):
            source = _read_toml(file := Path(source))
        base = source if isinstance(source, Config) else _build(Config, source or {})
        for name, value in changes.items():
            if isinstance(value, Mapping) and isinstance(table := base.to_dict().get(name), dict):
                changes[name] = table | dict(value)
        _check_keys(Config, changes)
        object.__setattr__(config := replace(base, **changes), "_file", file)
        return config

    @property
    def file(self) -> Path | None:
        """The one that `read` took it from, which a run must not write over. It is no setting, so it is no field."""
        return vars(self).get("_file")

    @property
    def wants_verdict(self) -> bool:
        return self.holdout != 0

    def filled(self, defaults: Mapping[str, Any]) -> Any:
        """With these in place of the settings that were left open."""
        return replace(self, **{name: x for name, x in defaults.items() if getattr(self, name) is None})

    def to_dict(self) -> dict[str, Any]:
        """Plain values that `read` takes back. TOML has no null, so settings that are None are left out."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        if not isinstance(self.nuisances, Neural):
            settings = asdict(self.nuisances) if is_dataclass(self.nuisances) else {}  # type: ignore[arg-type]
            values["nuisances"] = {"kind": type(self.nuisances).__name__.lower(), **settings}
        return _plain(values)


def dotted(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Tables within tables as one, under names such as nuisances.width."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        flat |= dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def _plain(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int | float) else type(value).__name__


def _read_toml(path: Path) -> dict[str, Any]:
    bundled = {file.stem: file for file in next(filter(Path.is_dir, _EXAMPLES), _EXAMPLES[0]).glob("*.toml")}
    if not path.is_file() and str(path) not in bundled:
        raise InputError(f"There is no config file {path}. Give a TOML file, or one of: {', '.join(sorted(bundled))}.")
    try:
        return tomllib.loads((path if path.is_file() else bundled[str(path)]).read_text("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}") from error


def _check_keys(kind: Any, values: Mapping[str, Any]) -> None:
    names = [field.name for field in fields(kind)]
    for name in sorted(values.keys() - names):
        raise unknown("setting", name, names)


def _build(kind: Any, values: Mapping[str, Any]) -> Any:
    _check_keys(kind, values)
    hints = typing.get_type_hints(kind)
    return kind(**{name: _typed(name, value, hints[name]) for name, value in values.items()})


def _nuisances(value: Any) -> Any:
    if not isinstance(value, str | Mapping):
        return value
    settings = {"kind": value} if isinstance(value, str) else dict(value)
    return _build(kind_named(settings.pop("kind", "neural")), settings)


def _typed(name: str, value: Any, hint: Any) -> Any:
    """`value` as the first of the hint's types that it fits."""
    for kind in typing.get_args(hint) if isinstance(hint, types.UnionType) else (hint,):
        origin, arguments = typing.get_origin(kind) or kind, typing.get_args(kind)
        number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if kind is Any or (origin is Literal and value in arguments):
            return value
        if origin is Literal:
            raise unknown(name, value, arguments)
        if (kind is float and number) or (kind is int and number and isinstance(value, numbers.Integral)):
            return kind(value)
        if origin is tuple and (isinstance(value, tuple | list) or getattr(value, "ndim", 0) == 1):
            return tuple(_typed(name, x, arguments[0]) for x in getattr(value, "tolist", lambda: value)())
        if kind is str and isinstance(value, os.PathLike):
            return os.fspath(value)
        if is_dataclass(kind) and isinstance(value, Mapping):
            return _build(kind, value)
        if kind not in (int, float) and isinstance(value, origin):
            return value
    raise InputError(f"{name} is {value!r}. Give a value of type {getattr(hint, '__name__', hint)}.")
