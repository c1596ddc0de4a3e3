"""The `torch-dpe` command. Each subcommand's module has `add(subparsers)`, and imports torch only when run."""

import argparse
import os
import sys
from collections.abc import Sequence
from types import ModuleType

from .. import __version__
from ..errors import DivergenceError, InputError, out_of_memory
from . import collect, compare, curve, evaluate, export, inspect, predict, train

COMMANDS: list[ModuleType] = [collect, inspect, train, evaluate, compare, curve, predict, export]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="torch-dpe", description="Train and evaluate deterministic policies from logged data alone."
    )
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in COMMANDS:
        command.add(subparsers)
    arguments = parser.parse_args(argv)
    if "torch" not in sys.modules:
        # Threads that spin while they wait for each other are ruinous on a shared machine.
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    try:
        arguments.run(arguments)
    except (InputError, OSError, DivergenceError) as error:
        print(f"torch-dpe: {error}", file=sys.stderr)
        return 1 if isinstance(error, DivergenceError) else 2
    except (MemoryError, RuntimeError) as error:
        if not out_of_memory(error):
            raise
        print(
            "torch-dpe: This needs more memory than the process may have. Use fewer rows or columns.", file=sys.stderr
        )
        return 2
    except KeyboardInterrupt as interruption:
        print(f"torch-dpe: {str(interruption) or 'Interrupted.'}", file=sys.stderr)
        return 130
    return 0
