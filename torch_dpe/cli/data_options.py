"""The flags that say how to read a data file, shared by every command that takes one."""

import argparse
import re
from typing import Any


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, or numbers joined by commas") from None


_COLUMN: dict[str, Any] = {"metavar": "COLUMN"}
_COLUMNS: dict[str, Any] = {"metavar": "COLUMN", "nargs": "+"}

# Each key is a keyword of `load`.
_OPTIONS: dict[str, dict[str, Any]] = {
    "action_bounds": {
        "nargs": 2,
        "type": _numbers,
        "metavar": ("LOW", "HIGH"),
        "help": "the actions' range, as in -2 2, or for each action as in 0,-1 10,1",
    },
    "normalized_actions": {
        "action": argparse.BooleanOptionalAction,
        "help": "the actions were logged in [-1, 1], to be stretched to the bounds, as RLlib's are by default",
    },
    "time_limit": {"type": int, "metavar": "STEPS", "help": "episodes of this length were cut short, not ended"},
    "continuing": {"action": "store_true", "default": None, "help": "the rows are one unbroken log, with no end"},
    "history": {"type": int, "metavar": "STEPS", "help": "add this many earlier observations and actions to each"},
    "groups": {**_COLUMNS, "help": "ids that episodes share if they are not independent, such as their shop"},
    "weights": {**_COLUMN, "help": "how much each episode counts, as in a survey"},
    "repair": {
        "action": argparse.BooleanOptionalAction,
        "help": "drop the rows that look like padding or automatic resets (the default)",
    },
    "observations": {**_COLUMNS, "help": "what was known before each action"},
    "actions": {**_COLUMNS, "help": "the amounts chosen"},
    "rewards": {**_COLUMN, "help": "the outcome of each step; higher is better"},
    "costs": {**_COLUMNS, "help": "more outcomes, summed and discounted as the rewards are"},
    "next_observations": {**_COLUMNS, "help": "what was known after each action, in the order of --observations"},
    "episode": {**_COLUMNS, "help": "episode ids; without them each row is an episode"},
    "time": {**_COLUMN, "help": "numbers or dates that order an episode's rows"},
    "terminals": {**_COLUMN, "help": "true where an episode really ended"},
    "timeouts": {**_COLUMN, "help": "true where an episode's log was cut short"},
    "log_probs": {**_COLUMN, "help": "the log density of each logged action"},
    "categorical": {**_COLUMNS, "help": "observations that are categories even if they look like numbers"},
    "missing": {
        "metavar": "WAY",
        "help": "for missing values: refuse (the default), drop, fill or carry; by role as in fill,rewards=censored",
    },
    "like": {"metavar": "FILE", "help": "a saved data set or a run's folder, whose encoding this table must share"},
    "encoding": {"metavar": "NAME", "help": "a text file's encoding, such as cp1251"},
    "decimal": {"choices": (".", ","), "metavar": "MARK", "help": "the decimal mark, a point or a comma"},
    "date_format": {"metavar": "FORMAT", "help": "how dates are spelled, such as %%d/%%m/%%Y"},
}


def add_data_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags, but not the data's path."""
    # Otherwise argparse takes bounds such as -1e3, -inf and -1,-2 for flags.
    parser._negative_number_matcher = re.compile(r"-(\.?\d|inf)")
    group = parser.add_argument_group(
        "reading the data",
        "A COLUMN is a table's column, or a key in a file of arrays. Messages write --time-limit as time_limit=.",
    )
    for name, settings in _OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", **settings)


def data_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `load` that the user gave."""
    return {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}
