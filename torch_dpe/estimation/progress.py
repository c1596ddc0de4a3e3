"""A progress bar for those who are watching."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_TICK = 0.5  # seconds


def watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell, and not a file or a pipe."""
    return type(sys.stderr).__module__.startswith("ipykernel") or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def progress_bar(title: str, total: int, shown: bool | None) -> Iterator[Callable[[], object]]:
    """Gives a function to call after each step. The clock runs in between, since one fit can take minutes."""
    if not (watched() if shown is None else shown):
        yield lambda: None
        return
    done = threading.Event()
    with tqdm(desc=title, total=total, unit="step", leave=False, smoothing=0) as bar:

        def tick() -> None:
            while not done.wait(_TICK):
                bar.refresh()

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield bar.update
        finally:
            done.set()
            clock.join()
