"""Independent jobs on the machine's cores.

The networks are too small for torch's own threads, which meet after every operation and spin while they wait. So each
job gets one thread to itself, and its result does not depend on how many cores there are.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

import torch

from . import budgets

T = TypeVar("T")

_cores: ContextVar[int | None] = ContextVar("cores", default=None)
_stops: ContextVar[tuple[threading.Event, ...]] = ContextVar("stops", default=())


@contextmanager
def sharing_cores() -> Iterator[None]:
    """Take torch's threads for a while, and lend as many to `side_by_side`."""
    if _cores.get() is not None or (count := torch.get_num_threads()) == 1:
        yield
        return
    token = _cores.set(min(count, budgets.MOST_THREADS))
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(count)
        _cores.reset(token)


def side_by_side(jobs: Sequence[Callable[[], T]], worthwhile: bool = True) -> Iterator[T]:
    """The jobs' results, in order. If one fails, or the caller is interrupted, the others stop."""
    if not worthwhile or len(jobs) < 2 or _cores.get() is None:
        yield from (job() for job in jobs)
        return
    with _threads(min(len(jobs), _cores.get() or 1)) as start:
        waiting = [start(job) for job in jobs]
        while waiting:
            yield waiting.pop(0)()


@contextmanager
def meanwhile(job: Callable[[], T], worthwhile: bool = True) -> Iterator[Callable[[], T]]:
    """Begin a job in the background. Gives a function that waits for its result, or with one core does the job."""
    if not worthwhile or _cores.get() is None:
        yield job
        return
    with _threads(1) as start:
        yield start(job)


def heed() -> None:
    """Long jobs call this often, so that they end when their result is no longer wanted."""
    if any(stop.is_set() for stop in _stops.get()):
        raise CancelledError


@contextmanager
def _threads(count: int) -> Iterator[Callable[[Callable[[], T]], Callable[[], T]]]:
    stop, grad = threading.Event(), torch.is_grad_enabled()

    def run(job: Callable[[], T]) -> T:
        _stops.set((*_stops.get(), stop))
        with torch.set_grad_enabled(grad):
            return job()

    # Asking for torch's thread count is what makes a new thread take it on.
    pool = ThreadPoolExecutor(count, initializer=torch.get_num_threads)
    try:
        yield lambda job: pool.submit(copy_context().run, run, job).result
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
