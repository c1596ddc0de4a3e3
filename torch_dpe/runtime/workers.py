"""The processes that share a job. Alone, every method is the identity."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ..errors import InputError

T = TypeVar("T")


@dataclass
class Workers:
    rank: int = 0
    size: int = 1
    calls: int = 0  # all-reduces so far
    traffic: int = 0  # bytes handed to them

    @staticmethod
    def of(distributed: bool) -> Workers:
        if not distributed:
            return Workers()
        if not (dist.is_available() and dist.is_initialized()):
            raise InputError("distributed=True needs a process group. Call torch.distributed.init_process_group first.")
        return Workers(dist.get_rank(), dist.get_world_size())

    def sum(self, *tensors: Tensor) -> list[Tensor]:
        """Each tensor summed over the workers, in one all-reduce."""
        if self.size == 1:
            return list(tensors)
        flat = torch.cat([tensor.flatten() for tensor in tensors])
        flat = all_reduced(flat)
        self.calls += 1
        self.traffic += flat.nbytes
        parts = flat.split([tensor.numel() for tensor in tensors])
        return [part.view(tensor.shape).to(tensor.dtype) for part, tensor in zip(parts, tensors, strict=True)]

    def share(self, draws: Tensor) -> Tensor:
        """This worker's part, along the last axis, of rows that every worker drew alike."""
        return draws[..., self.rank :: self.size]

    def share_out(self, jobs: Sequence[T]) -> Sequence[T]:
        return jobs[self.rank :: self.size]


def all_reduced(x: Tensor, group: dist.ProcessGroup | None = None) -> Tensor:
    """The sum of `x` over a group. It travels by a device that the group serves, since NCCL takes no CPU tensor."""
    served = [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]
    travelling = x if x.device.type in served else x.to(served[0])
    dist.all_reduce(travelling, group=group)
    return travelling.to(x.device)


@contextmanager
def launched() -> Iterator[Workers]:
    """Join the process group that torchrun set up, if it did."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or dist.is_initialized():
        yield Workers.of(dist.is_available() and dist.is_initialized())
        return
    if gpus := torch.cuda.is_available():
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", "0")) % torch.cuda.device_count())
    dist.init_process_group("cpu:gloo,cuda:nccl" if gpus and dist.is_nccl_available() else "gloo")
    try:
        yield Workers.of(True)
    finally:
        dist.destroy_process_group()
