"""A loss with the same gradient on every worker."""

from __future__ import annotations

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..policies import derivatives
from ..policies.wrapping import Policy
from ..runtime.workers import Workers, all_reduced


def shared(loss: Tensor, source: Any, policy: Policy, workers: Workers) -> Tensor:
    """Summed over the workers' shares of the rows, or averaged if DDP replicates the policy's `source`."""
    replicated = isinstance(source, nn.parallel.DistributedDataParallel)
    if not (loss.requires_grad and (workers.size > 1 or replicated)):
        return loss
    gradient = derivatives.flat_gradient(policy, loss, torch.ones_like(loss))
    if workers.size > 1:
        gradient, loss = workers.sum(gradient, loss.detach().to(gradient))
    else:
        gradient = all_reduced(gradient, source.process_group) / dist.get_world_size(source.process_group)
    flat = derivatives.flat_parameters(policy)
    return loss.detach() + gradient @ (flat - flat.detach())
