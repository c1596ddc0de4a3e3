"""Independent jobs on the machine's cores: in forked processes where that is safe, and otherwise in threads.

The networks are too small for torch's own threads, which meet after every operation and spin while they wait. So each
job gets one core to itself, and its result does not depend on how many there are. A job must return all that it finds,
as plain data.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import closing, contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from typing import TypeVar

import torch

from ..settings import budgets
from . import forks

T = TypeVar("T")

_cores: ContextVar[int | None] = ContextVar("cores", default=None)
_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)
_callers: list[int] = []  # the threads that are inside the library


@contextmanager
def sharing_cores() -> Iterator[None]:
    """Take torch's threads for a while, and lend as many cores to `side_by_side`."""
    count = 1 if _cores.get() is not None else torch.get_num_threads()
    token = _cores.set(_cores.get() or min(count, budgets.MOST_CORES))
    _callers.append(threading.get_ident())
    if count > 1:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        if count > 1:
            torch.set_num_threads(count)
        _callers.remove(threading.get_ident())
        _cores.reset(token)


def repays(rows: int) -> bool:
    """Whether jobs on so many rows gain from running side by side."""
    return rows >= (budgets.FORKED_ROWS if _forking() else budgets.THREADED_ROWS)


def side_by_side(jobs: Sequence[Callable[[], T]], worthwhile: bool = True) -> Iterator[T]:
    """The jobs' results, in order. If one fails, or the caller is interrupted, the others stop."""
    if not worthwhile or len(jobs) < 2 or (cores := _cores.get() or 1) == 1:
        yield from (job() for job in jobs)
        return
    # Three jobs on two cores end sooner if all start at once.
    with _crew(math.ceil(len(jobs) / max(1, len(jobs) // cores))) as crew:
        waiting = [crew.start(partial(_alone, job)) for job in jobs]
        while waiting:
            yield waiting.pop(0)()


@contextmanager
def meanwhile(job: Callable[[], T], worthwhile: bool = True) -> Iterator[Callable[[], T]]:
    """Begin a job in the background. Gives a function that waits for its result, or with one core does the job."""
    if not worthwhile or (_cores.get() or 1) == 1:
        yield job
        return
    with _crew(1) as crew:
        yield crew.start(partial(_alone, job))


def heed() -> None:
    """Long jobs call this often, so that a thread ends when its result is no longer wanted."""
    if (stop := _stop.get()) is not None and stop.is_set():
        raise CancelledError


def _forking() -> bool:
    """Another thread inside the library might hold one of its locks, which a copy would wait on for ever."""
    return forks.possible() and len(set(_callers)) <= 1


def _crew(count: int) -> closing[forks.Forks | _Threads]:
    return closing(forks.Forks(count) if _forking() else _Threads(count))


def _alone(job: Callable[[], T]) -> T:
    token = _cores.set(1)
    try:
        return job()
    finally:
        _cores.reset(token)


class _Threads:
    def __init__(self, count: int) -> None:
        self.stop, self.grad = threading.Event(), torch.is_grad_enabled()
        # Asking for torch's thread count is what makes a new thread take it on.
        self.pool = ThreadPoolExecutor(count, initializer=torch.get_num_threads)

    def start(self, job: Callable[[], T]) -> Callable[[], T]:
        return self.pool.submit(copy_context().run, partial(self._run, job)).result

    def _run(self, job: Callable[[], T]) -> T:
        _stop.set(self.stop)
        with torch.set_grad_enabled(self.grad):
            return job()

    def close(self) -> None:
        self.stop.set()
        self.pool.shutdown(cancel_futures=True)
