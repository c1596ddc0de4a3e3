"""`as_policy`: from another library's agent to a module."""

import importlib
import inspect
from typing import Any

from torch import nn

from ..data.codebook import Codebook, names_of
from ..data.dataset import Dataset
from ..errors import InputError
from .tabular import Tabular, is_tabular

# Agents are known by the names of their classes, so that a library is imported only when one of its agents is met.
_ADAPTERS = {
    "stable_baselines3.BaseAlgorithm": ("stable_baselines", "StableBaselinesPolicy"),
    "stable_baselines3.BasePolicy": ("stable_baselines", "StableBaselinesPolicy"),
    "d3rlpy.LearnableBase": ("d3rlpy", "D3rlpyPolicy"),
    "tensordict.TensorDictModuleBase": ("torchrl", "TorchRLPolicy"),
}


def as_policy(source: Any, *, vec_normalize: Any = None, like: Any = None) -> nn.Module:
    """An agent of Stable-Baselines3, d3rlpy or TorchRL as a module from observations [N, S] to actions [N, A].

    The module works in the environment's units and shares the actor's parameters: training it changes the agent.
    Every function that takes a policy does this itself. A module or function comes back as it is.

    Args:
        vec_normalize: The VecNormalize of a Stable-Baselines3 model that was loaded without it.
        like: The Dataset whose layout divides the columns among a TorchRL actor's input keys. A module or function
            then gets the observations as they were loaded: as a dict, a tuple, or frames. A rule, a constant or a
            fitted model becomes a module on its encoding.
    """
    if isinstance(source, nn.parallel.DistributedDataParallel | nn.DataParallel):
        source = source.module
    if isinstance(source, nn.Module):
        source = getattr(source, "_orig_mod", source)  # torch.compile hides the signature, and has no second derivative
    if needs_columns(source) and vec_normalize is None:
        if not isinstance(like, Dataset):
            raise InputError(
                f"A {type(source).__name__} is a policy for evaluate, compare, curve and predict. It has no gradient "
                "and cannot be exported. To call it elsewhere, pass as_policy(policy, like=data)."
            )
        return Tabular(source, names_of(like))
    kinds = _kinds(source)
    if "scope_rl.ContinuousEvalHead" in kinds:
        return as_policy(source.base_policy, vec_normalize=vec_normalize, like=like)
    if "scope_rl.BaseHead" in kinds:
        raise InputError(f"SCOPE-RL's {type(source).__name__} is no deterministic policy. Pass its base_policy.")
    found = next((_ADAPTERS[kind] for kind in kinds if kind in _ADAPTERS), None)
    if found is None and like is not None and callable(source) and not isinstance(source, type):
        found = ("nested", "NestedPolicy")
    adapter = found and getattr(importlib.import_module(f".{found[0]}", __package__), found[1])
    options = {name: value for name, value in (("vec_normalize", vec_normalize), ("like", like)) if value is not None}
    for name in options:
        if not adapter or name not in inspect.signature(adapter).parameters:
            raise InputError(f"A {type(source).__name__} has no use for {name}=. Leave that out.")
    if adapter:
        return adapter(source, **options)
    if isinstance(source, type):
        raise InputError(f"The policy is the class {source.__name__}. Pass an instance of it.")
    if not callable(source):
        raise InputError(
            f"The policy, of type {type(source).__name__}, cannot be called. Pass an nn.Module, a function from "
            "observations [N, S] to actions [N, A], a rule, a constant, a fitted model with predict, or an agent of "
            "Stable-Baselines3, d3rlpy or TorchRL."
        )
    return source


def needs_columns(source: Any) -> bool:
    """Whether it is a rule, a constant or a fitted model. Other libraries' agents have a `predict` too."""
    return is_tabular(source) and not any(kind in _ADAPTERS or kind == "scope_rl.BaseHead" for kind in _kinds(source))


def for_columns(source: Any, book: Codebook) -> Any:
    """Such a policy as a module on the given encoding. Any other comes back as it is."""
    return Tabular(source, book) if needs_columns(source) else source


def _kinds(source: Any) -> list[str]:
    return [f"{kind.__module__.partition('.')[0]}.{kind.__name__}" for kind in type(source).__mro__]
