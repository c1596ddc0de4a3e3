"""The one loop by which every nuisance network is trained."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import DivergenceError
from ..runtime.cores import stop_if_cancelled
from ..runtime.workers import Workers
from ..settings import budgets
from .mlp import MLPs
from .soap import SOAP


@dataclass(frozen=True)
class Plan:
    steps: int
    batch_size: int
    rate: float
    lasso: float = 0.0  # on the inputs' gates
    decay: float = 0.01


def schedule(step: int, steps: int) -> float:
    """The learning rate's factor: a short rise, a plateau, and a fall to zero over the second half."""
    return min(1.0, (step + 1) / min(20, steps / 4 + 1), 2 * (1 - step / steps))


def descend(
    network: MLPs,
    loss: Callable[[int], Tensor],
    plan: Plan,
    workers: Workers,
    criterion: Callable[[], Tensor] | None = None,
) -> None:
    """Minimise the sum over the workers of each step's `loss`.

    With a `criterion` [K, G] on rows that are set aside, each network keeps the weights at which its own was least.
    """
    (weights, biases), gates = zip(*network.layers, strict=True), network.gates
    tensors = [gates, *weights, *biases]
    groups = [{"params": weights, "weight_decay": plan.decay}, {"params": [gates, *biases], "rotate": False}]
    optimizer, lowest, best = SOAP(groups, plan.rate), None, [x.clone() for x in tensors]
    checks = {plan.steps * i // budgets.CHECKS for i in range(1, budgets.CHECKS + 1)} if criterion else set()
    try:
        for x in tensors:
            x.requires_grad_()
        for step in range(plan.steps):
            stop_if_cancelled()
            with torch.enable_grad():
                gradients = workers.sum(*torch.autograd.grad(loss(step), tensors))
            gradients[0] = gradients[0].add(gates.detach().sign(), alpha=plan.lasso)
            for x, gradient in zip(tensors, gradients, strict=True):
                x.grad = gradient
            for group in optimizer.param_groups:
                group["lr"] = plan.rate * schedule(step, plan.steps)
            optimizer.step()
            if criterion is not None and step + 1 in checks:
                with torch.no_grad():
                    current = criterion().nan_to_num(torch.inf)
                    better = current <= (lowest := current if lowest is None else lowest.minimum(current))
                    for kept, x in zip(best, tensors, strict=True):
                        chosen = better if x is gates else better.flatten()
                        kept[chosen] = x[chosen]
    finally:
        for x in tensors:  # so that a user's backward pass never reaches them
            x.requires_grad_(False).grad = None
    if not all(x.isfinite().all() for x in tensors):
        raise DivergenceError("A nuisance network diverged. Lower the nuisances' learning_rate.")
    if lowest is not None:
        torch._foreach_copy_(tensors, best)
