"""Independent jobs on the machine's cores, in threads.

The networks are too small for torch's own threads, which meet after every operation and spin while they wait. So each
job gets one core to itself, and its result does not depend on how many there are.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

import torch

from ..settings import budgets
from .devices import full_precision

T = TypeVar("T")

_cores: ContextVar[int | None] = ContextVar("cores", default=None)
_cancelled: ContextVar[threading.Event | None] = ContextVar("cancelled", default=None)


@contextmanager
def sharing_cores() -> Iterator[None]:
    """Take torch's threads for a while, and lend as many cores to `side_by_side`.

    Autocast is off meanwhile, as it is in any new thread, so a job's result does not depend on where it runs.
    """
    count = 1 if _cores.get() is not None else torch.get_num_threads()
    token = _cores.set(_cores.get() or min(count, budgets.MOST_CORES))
    if count > 1:
        torch.set_num_threads(1)
    try:
        with full_precision():
            yield
    finally:
        if count > 1:
            torch.set_num_threads(count)
        _cores.reset(token)


def side_by_side(jobs: Sequence[Callable[[], T]], worthwhile: bool = True) -> Iterator[T]:
    """The jobs' results, in order. If one fails, or the caller is interrupted, the others stop."""
    if not worthwhile or len(jobs) < 2 or (cores := _cores.get() or 1) == 1:
        yield from (job() for job in jobs)
        return
    cancelled, grad = threading.Event(), torch.is_grad_enabled()

    def run(job: Callable[[], T]) -> T:
        _cores.set(1)
        _cancelled.set(cancelled)
        with torch.set_grad_enabled(grad):
            return job()

    # Three jobs on two cores end sooner if all start at once. Asking for torch's thread count makes a thread adopt it.
    pool = ThreadPoolExecutor(math.ceil(len(jobs) / max(1, len(jobs) // cores)), initializer=torch.get_num_threads)
    try:
        waiting = [pool.submit(copy_context().run, run, job) for job in jobs]
        while waiting:
            yield waiting.pop(0).result()
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)


def stop_if_cancelled() -> None:
    """Long jobs call this often, so that a thread ends when its result is no longer wanted."""
    if (cancelled := _cancelled.get()) is not None and cancelled.is_set():
        raise CancelledError
