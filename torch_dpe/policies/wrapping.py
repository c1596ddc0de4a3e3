"""One way to call any policy."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError

CHUNK = 4096  # rows in one call of a network
_TIME_NAMES = {"t", "step", "steps", "time", "timestep"}


class Policy:
    """A user's policy as a checked function of (observations [N, S], steps [N]) to actions [N, A].

    It shares the user's parameters, runs in evaluation mode and leaves the modes as it found them.
    """

    def __init__(self, source: Any, action_size: int) -> None:
        if isinstance(source, nn.parallel.DistributedDataParallel):
            source = source.module
        if not callable(source):
            raise InputError(
                f"The policy, of type {type(source).__name__}, cannot be called. "
                "Pass an nn.Module or a function from observations [N, S] to actions [N, A]."
            )
        self.function, self.action_size = source, action_size
        self.time_varying = takes_time(source)

    def parameters(self) -> list[nn.Parameter]:
        return list(self.function.parameters()) if hasattr(self.function, "parameters") else []

    def __call__(self, observations: Tensor, steps: Tensor) -> Tensor:
        like = next(iter(self.parameters()), observations)
        inputs = observations.to(like, copy=True)  # a policy may write into its input
        with _evaluating(self.function):
            actions = self.function(inputs, steps.to(like.device)) if self.time_varying else self.function(inputs)
        actions = torch.as_tensor(actions).to(observations)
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


def takes_time(policy: Any) -> bool:
    """A second argument is the time step if it is required, or is named like one."""
    try:
        arguments = inspect.signature(policy.forward if isinstance(policy, nn.Module) else policy).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = [a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    return len(positional) > 1 and (positional[1].default is positional[1].empty or positional[1].name in _TIME_NAMES)


@contextmanager
def _evaluating(policy: Any) -> Iterator[None]:
    training = [m for m in policy.modules() if m.training] if isinstance(policy, nn.Module) else []
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True
