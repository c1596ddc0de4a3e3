"""Dropout and batch norm, kept out of training mode."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.module import register_module_forward_pre_hook

from ..errors import InputError


@contextmanager
def evaluating(modules: Iterable[nn.Module]) -> Iterator[None]:
    """Evaluation mode for a while. Each module then gets its own mode back, which `train()` would not do."""
    training = [module for module in modules if module.training]
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True


@contextmanager
def refusing_batch_norm() -> Iterator[None]:
    """Stop a batch norm that a function hides from `evaluating`, before it updates its running statistics."""

    def refuse(module: nn.Module, _: object) -> None:
        if isinstance(module, _BatchNorm) and module.training:
            raise InputError(
                f"The policy calls a {type(module).__name__} in training mode, so an action depends on the rest of "
                "its batch. Call eval() on the network, or pass the nn.Module itself."
            )

    with register_module_forward_pre_hook(refuse):
        yield
