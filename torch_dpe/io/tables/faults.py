"""A table's faults, gathered so that one run reports them all."""

from collections.abc import Iterator
from contextlib import contextmanager

from ...errors import InputError

SHOWN = 10


class Faults:
    def __init__(self) -> None:
        self.messages: list[str] = []

    @contextmanager
    def noting(self) -> Iterator[None]:
        """Keep the block's InputError for later, and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.messages.append(str(error))

    def refuse(self) -> None:
        """Raise what has been noted, if anything has."""
        messages = list(dict.fromkeys(self.messages))
        if len(messages) == 1:
            raise InputError(messages[0])
        if messages:
            more = [f"and {len(messages) - SHOWN:,} more."] * (len(messages) > SHOWN)
            raise InputError("\n- ".join([f"The table has {len(messages):,} faults.", *messages[:SHOWN], *more]))
