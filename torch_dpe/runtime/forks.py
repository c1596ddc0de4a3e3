"""Jobs in forked copies of this process, which see all its data and do not share Python's lock.

A job hands back plain data, and changes nothing in the caller. One that fails in its copy, for whatever reason, is done
again by the caller, so an error comes with its own traceback.
"""

from __future__ import annotations

import ctypes
import gc
import io
import os
import pickle
import signal
import sys
import warnings
import weakref
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, ClassVar

import torch

_DIE_WITH_PARENT = 1  # Linux's PR_SET_PDEATHSIG
_home: Connection | None = None  # in a copy, the way back


@cache
def possible() -> bool:
    """Other systems cannot fork safely, and beside a GPU autograd has threads that a copy would lack."""
    return sys.platform == "linux" and not torch.accelerator.is_available()


class AtHome:
    """A function that always runs in the process that made it. A user's code may hold threads, locks or counters."""

    made: ClassVar[weakref.WeakValueDictionary[int, AtHome]] = weakref.WeakValueDictionary()

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        AtHome.made[id(self)] = self

    def __call__(self, *arguments: Any) -> Any:
        if _home is None:
            return self.function(*arguments)
        _send(_home, (id(self), arguments))
        return _home.recv()


@dataclass
class _Job:
    work: Callable[[], Any]
    process: int = 0
    result: Callable[[], Any] | None = None


class Forks:
    """Runs up to `count` jobs at once. The later ones start while the caller waits for a result."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.queue: deque[_Job] = deque()
        self.running: dict[Any, _Job] = {}

    def start(self, work: Callable[[], Any]) -> Callable[[], Any]:
        """Gives a function that waits for the result."""
        self.queue.append(job := _Job(work))
        self._fill()
        return partial(self._wait, job)

    def close(self) -> None:
        for line in list(self.running):
            self._end(line)

    def _fill(self) -> None:
        while self.queue and len(self.running) < self.count:
            job = self.queue.popleft()
            try:
                self._fork(job)
            except OSError:  # no memory, or no more processes
                job.result = job.work

    def _fork(self, job: _Job) -> None:
        line, back = Pipe()
        # The copy keeps Ctrl-C blocked, since it is the caller's to handle.
        signals = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            with back, warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of other threads
                job.process = os.fork()
                if job.process == 0:
                    _work_and_exit(job.work, back)
            self.running[line] = job
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, signals)

    def _wait(self, job: _Job) -> Any:
        while job.result is None:
            for line in wait(list(self.running)):
                self._answer(line)
            self._fill()
        return job.result()

    def _answer(self, line: Any) -> None:
        job = self.running[line]
        try:
            asked, content = line.recv()
        except (EOFError, OSError):
            job.result = job.work
        else:
            if asked is not None:
                answer = AtHome.made[asked](*content)
                with suppress(OSError):  # the next look at the line shows that the copy has died
                    _send(line, answer)
                return
            job.result = lambda: content
        self._end(line)

    def _end(self, line: Any) -> None:
        process = self.running.pop(line).process
        with suppress(ProcessLookupError, ChildProcessError):  # the program may reap its children itself
            os.kill(process, signal.SIGKILL)
            os.waitpid(process, 0)
        line.close()


def _work_and_exit(work: Callable[[], Any], back: Connection) -> None:
    """It never returns, so the copy runs none of the caller's clean-ups and flushes none of its files."""
    global _home
    try:
        ctypes.CDLL(None).prctl(_DIE_WITH_PARENT, signal.SIGKILL)  # an orphan would hold on to a run's lock
        gc.freeze()  # the caller's garbage is not the copy's to finalise
        _home = back
        _send(back, (None, work()))
    finally:
        os._exit(0)


class _Pickler(pickle.Pickler):
    def reducer_override(self, x: Any) -> Any:
        """torch's own way is slow, and sends all of the storage behind a view."""
        if type(x) is torch.Tensor and x.dtype != torch.bfloat16:
            return torch.tensor, (x.numpy(force=True),)
        return NotImplemented


def _send(line: Connection, content: Any) -> None:
    _Pickler(buffer := io.BytesIO()).dump(content)
    line.send_bytes(buffer.getbuffer())
