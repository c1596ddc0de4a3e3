"""One way to call any policy."""

import inspect
import itertools
import random
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import InputError
from ..runtime.devices import full_precision
from .adapter import check_width
from .adapting import as_policy
from .functions import Function
from .modes import evaluating, refusing_batch_norm

CHUNK = 4096  # rows in one call of a network
_TURN = threading.RLock()  # users' policies are called one at a time, since they may share modules or other state
_CHECKED = 64  # rows that `check` tries
_TIME_NAMES = {"t", "step", "steps", "time", "timestep"}
_SHAPE_TROUBLE = re.compile(r"shape|size|dimension|broadcast|should contain|features")
_STRUCTURE_TROUBLE = re.compile(
    r"too many indices|only integers, slices|invalid (data )?type 'str'|[Dd]imension out of range|"
    r"out of bounds for array of dimension|no attribute '(keys|items|get)'|Expected \dD .*input"
)
_MEMORY = "If it remembers earlier steps, load the data with history= and let it read them from the observation."


class Policy:
    """A user's policy as a checked function of (observations [N, S], steps [N]) to actions [N, A].

    It shares the user's parameters, runs in evaluation mode and leaves the modes as it found them.
    Calling it asks for a graph, and `act` does not. An `action_size` of None is settled by the first call.
    """

    shifts = False  # whether each row also holds the action that was given, after the observation

    def __init__(self, source: Any, action_size: int | None) -> None:
        self.function: Any = as_policy(source)
        self.action_size: Any = action_size
        self.time_varying = takes_time(self.function)
        # A module's method, such as `agent.act`, has that module's parameters and modes.
        owner = getattr(self.function, "__self__", None)
        self.owner = owner if isinstance(owner, nn.Module) else self.function
        self._call = self.function if isinstance(self.function, nn.Module) else Function(self.function)
        self._modules = list(self.owner.modules()) if isinstance(self.owner, nn.Module) else []
        self._width = getattr(self.function, "observation_size", None)
        tensors = itertools.chain(self.parameters(), self.owner.buffers() if self._modules else ())
        self._like = next((tensor for tensor in tensors if tensor.is_floating_point()), None)

    def parameters(self) -> list[nn.Parameter]:
        return list(self.owner.parameters()) if hasattr(self.owner, "parameters") else []

    def inputs(self, observations: Tensor, steps: Tensor) -> tuple[Tensor, ...]:
        """The function's arguments, on its device and in its precision. They are copies, which it may write into."""
        like = observations if self._like is None else self._like
        observations = observations.to(like, copy=True)
        return (observations, steps.to(like.device, copy=True)) if self.time_varying else (observations,)

    def __call__(self, observations: Tensor, steps: Tensor) -> Tensor:
        check_width(self._width, observations)
        try:
            with _TURN, evaluating(self._modules), full_precision():
                output = self._call(*self.inputs(observations, steps))
        except InputError:
            raise
        except (RuntimeError, ValueError, IndexError, TypeError, AttributeError) as error:
            width = observations.shape[1]
            if _STRUCTURE_TROUBLE.search(str(error)):
                raise InputError(
                    f"The policy cannot take flat rows of shape {list(observations.shape)} ({error}). If it takes a "
                    "dict, a tuple or frames, pass as_policy(policy, like=data), which restores their structure."
                ) from error
            if isinstance(error, TypeError | AttributeError):
                raise
            if not (_SHAPE_TROUBLE.search(str(error)) and str(width) in re.findall(r"\d+", str(error))):
                raise
            raise InputError(
                f"The policy cannot take observations of shape {list(observations.shape)} ({error}). "
                f"Check that it was built for rows of width {width}, and takes a batch of them. If it takes frames, "
                "pass as_policy(policy, like=data); if it needs earlier steps, load the data with history=."
            ) from error
        actions = _as_tensor(output).to(observations)
        if torch.is_grad_enabled() and not isinstance(output, Tensor):
            raise InputError(
                "The policy does not return a tensor, so it can be evaluated but has no gradient. "
                "Write it as an nn.Module to differentiate or train it."
            )
        if self.action_size is None:
            self.action_size = actions.shape[1] if actions.dim() > 1 else 1
        expected = (len(observations), self.action_size)
        if actions.shape != expected:
            raise InputError(
                f"The policy returned actions of shape {list(actions.shape)} for observations of shape "
                f"{list(observations.shape)}. Make it return {list(expected)}, one row for each observation."
            )
        return actions

    @torch.no_grad()
    def act(self, observations: Tensor, steps: Tensor) -> Tensor:
        """The actions for any number of rows, in chunks and without a graph."""
        actions = torch.cat([self(*chunk) for chunk in zip(observations.split(CHUNK), steps.split(CHUNK), strict=True)])
        if not actions.isfinite().all():
            row = int((~actions.isfinite()).any(-1).nonzero()[0])
            raise InputError(
                f"The policy returned {actions[row].tolist()} for the observation {observations[row].tolist()}. "
                "Make it return finite actions."
            )
        return actions

    def check(self, observations: Tensor, steps: Tensor) -> None:
        """Refuse a policy whose action does not follow from its own row alone. A spread of the rows is tried."""
        rows = torch.linspace(0, len(steps) - 1, min(len(steps), _CHECKED), dtype=torch.float64).long()
        observations, steps = observations[rows], steps[rows]
        with _same_random_state(self._like), refusing_batch_norm():
            actions = self.act(observations, steps)
            if self.differs(actions, self.act(observations, steps), 1e-5):
                raise InputError(
                    "The policy gave two different actions for the same observation, but it must be deterministic. "
                    "If it has dropout, call eval() on the network or pass the nn.Module itself. "
                    f"If it samples, return the mean action. {_MEMORY}"
                )
            if len(rows) < 4:
                return
            halves = zip(observations.tensor_split(2), steps.tensor_split(2), strict=True)
            if self.differs(actions, torch.cat([self.act(*half) for half in halves]), 1e-3):
                raise InputError(
                    "The policy's action for one observation depends on the other rows of its batch. "
                    f"Make it treat each row alone, with no batch statistics and no memory. {_MEMORY}"
                )

    def differs(self, actions: Tensor, others: Tensor, tolerance: float) -> bool:
        """Whether two answers are further apart than rounding explains, relative to each action's size."""
        rounding = 16 * torch.finfo(torch.float32 if self._like is None else self._like.dtype).eps
        sizes = actions.abs().amax(0)
        # An action near zero may be the small difference of large terms.
        return not ((actions - others).abs() <= max(tolerance, rounding) * sizes + rounding).all()


def takes_time(policy: Any) -> bool:
    """A second argument is the time step if it is required, or is named like one."""
    if isinstance(declared := getattr(policy, "time_varying", None), bool):
        return declared
    try:
        arguments = inspect.signature(policy.forward if isinstance(policy, nn.Module) else policy).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = [a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    return len(positional) > 1 and (positional[1].default is positional[1].empty or positional[1].name in _TIME_NAMES)


def _as_tensor(output: Any) -> Tensor:
    if isinstance(output, Tensor):
        return output
    try:
        if not isinstance(output, tuple | None):
            return torch.from_numpy(np.array(output, dtype=np.float64))  # a copy: arrays may be read-only or reversed
    except (TypeError, ValueError, RuntimeError):
        pass
    raise InputError(f"The policy returned a {type(output).__name__}. Make it return only the actions, as [N, A].")


@contextmanager
def _same_random_state(like: Tensor | None) -> Iterator[None]:
    states = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng([like.device] if like is not None and like.is_cuda else []):
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
