"""A source that is matched to its reader, and not yet read."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ..log import Log
from .arrays import KEYWORDS


@dataclass(frozen=True)
class Reading:
    """A reader, and what to call it on."""

    reader: Callable[..., Log]
    arguments: tuple[Any, ...]

    @property
    def keywords(self) -> Sequence[str]:
        signature = inspect.getfullargspec(self.reader)
        return KEYWORDS if signature.varkw else signature.kwonlyargs
