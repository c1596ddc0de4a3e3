"""Train and evaluate deterministic continuous-action policies from logged data alone."""

import importlib
from typing import TYPE_CHECKING, Any

import gymnasium

if TYPE_CHECKING:
    from .data.dataset import Dataset
    from .envs.collection import collect
    from .errors import DivergenceError, InputError
    from .estimation.compare import compare
    from .estimation.curve import curve
    from .estimation.evaluate import evaluate
    from .estimation.gradient import gradient
    from .estimation.mpgk import MPGK
    from .formulas.scores import Estimator
    from .loading.load import load
    from .nuisances.interface import Basis
    from .nuisances.settings import Neural
    from .nuisances.sieve import Sieve
    from .policies.adapting import as_policy
    from .policies.shifts import shift
    from .policies.tabular import rule
    from .settings.allowed import Allowed
    from .training.config import Config
    from .training.export import export
    from .training.loop import train
    from .training.predict import predict
    from .training.saving import load_policy

__version__ = "0.1.0"

gymnasium.register("torch_dpe/LinearSystem-v0", "torch_dpe.envs.linear:LinearSystem", max_episode_steps=20)

__all__ = [
    "MPGK",
    "Allowed",
    "Basis",
    "Config",
    "Dataset",
    "DivergenceError",
    "Estimator",
    "InputError",
    "Neural",
    "Sieve",
    "as_policy",
    "collect",
    "compare",
    "curve",
    "evaluate",
    "export",
    "gradient",
    "load",
    "load_policy",
    "predict",
    "rule",
    "shift",
    "train",
]

# Names resolve on first use, so that `torch-dpe --help` need not import torch.
_MODULES = {
    "MPGK": "estimation.mpgk",
    "Allowed": "settings.allowed",
    "Basis": "nuisances.interface",
    "Config": "training.config",
    "Dataset": "data.dataset",
    "DivergenceError": "errors",
    "Estimator": "formulas.scores",
    "InputError": "errors",
    "Neural": "nuisances.settings",
    "Sieve": "nuisances.sieve",
    "as_policy": "policies.adapting",
    "collect": "envs.collection",
    "compare": "estimation.compare",
    "curve": "estimation.curve",
    "evaluate": "estimation.evaluate",
    "export": "training.export",
    "gradient": "estimation.gradient",
    "load": "loading.load",
    "load_policy": "training.saving",
    "predict": "training.predict",
    "rule": "policies.tabular",
    "shift": "policies.shifts",
    "train": "training.loop",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'torch_dpe' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
