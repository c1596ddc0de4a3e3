"""The networks' settings, apart from the networks so that reading a config need not import torch."""

import importlib
from dataclasses import dataclass, fields
from typing import Any

from ..errors import InputError, unknown

# The kinds of nuisances that have a name, each as module.class in this folder.
KINDS = {
    "neural": "settings.Neural",
    "sieve": "sieve.Sieve",
}


def kind_named(name: str) -> Any:
    if name not in KINDS:
        raise unknown("kind of nuisances", name, KINDS)
    module, kind = KINDS[name].split(".")
    return getattr(importlib.import_module(f".{module}", __package__), kind)


@dataclass(frozen=True, kw_only=True)
class Neural:
    """Settings of the networks. Sizes and step counts left as None follow the amount of data."""

    width: int | None = None
    steps: int | None = None  # of the first fitted-Q iteration
    refit_steps: int | None = None  # of each warm-started one
    ratio_steps: int | None = None
    model: bool = True  # whether a one-step model teaches q and w, and audits q
    model_steps: int | None = None
    behavior_steps: int | None = None
    batch_size: int = 512
    learning_rate: float = 5e-3

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self) if field.name != "model"):
            if (value := getattr(self, name)) is not None and not (value >= 0 if "steps" in name else value > 0):
                raise InputError(f"The nuisances' {name} is {value}. Give a positive number.")
