"""A table's columns as numbers, labels and ids, with every fault in them found in one pass."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...errors import InputError, unknown
from . import cells, covariates
from .faults import Faults
from .ids import episode_numbers, group_labels
from .missing import OF_A_STEP, WAYS, refuse_gaps
from .ordering import Order, arrange
from .table import Table, fold
from .times import is_numeric_time

Columns = dict[str, list[pd.Series]]  # by role
AMOUNTS = ("actions", "rewards", "log_probs", "costs", "weights")


@dataclass(frozen=True)
class Settings:
    """The keywords of `load` that say how to interpret cells."""

    categorical: list[str]
    ways: Mapping[str, str]  # of treating missing values, by role
    plan: covariates.Plan | None  # the encoding that `like=` fixes
    decimal: str | None
    date_format: str | None


def parse(table: Table, raw: Columns, how: Settings, stream: bool) -> tuple[Columns, covariates.Plan, Order]:
    """`stream` says that without ids the rows are one log, and not one episode each."""
    faults = Faults()
    plan = how.plan or _outline(table, raw["observations"], how.categorical, faults)
    encoded = [(role, *pair) for role in ("observations", "next_observations") for pair in zip(raw[role], plan)]  # noqa: B905
    numeric = [column for _, column, entry in encoded if entry and "levels" not in entry]
    numeric += [column for column in raw["time"] if is_numeric_time(column, how.date_format)]
    mark = None
    with faults.noting():
        mark = cells.find_decimal(table, numeric + [column for role in AMOUNTS for column in raw[role]], how.decimal)
    if mark is None:  # no number can be read without it
        faults.refuse()
    assert mark is not None

    parsed: Columns = {role: [] for role in raw if role not in ("episode", "time")}
    plain = [(role, column) for role in parsed if not role.endswith("observations") for column in raw[role]]
    for role, column, entry in [item for item in encoded if item[2]] + [(*item, {}) for item in plain]:
        with faults.noting():
            parsed[role].append(_values(table, column, role, entry, mark))
            if role in WAYS and not (role in OF_A_STEP and how.ways["rewards"] == "censored"):  # `censor` checks those
                refuse_gaps(table, column, parsed[role][-1], role, how.ways)

    order = Order(np.arange(len(table.frame)), np.arange(len(table.frame)))
    if raw["episode"] or stream:
        with faults.noting():
            ids = episode_numbers(table, raw["episode"]) if raw["episode"] else np.zeros(len(table.frame), int)
            order = arrange(table, ids, next(iter(raw["time"]), None), mark, how.date_format)
    faults.refuse()
    return parsed, plan, order


def _outline(table: Table, columns: list[pd.Series], categorical: list[str], faults: Faults) -> covariates.Plan:
    """A column with a fault gets an empty entry."""
    names = [str(column.name) for column in columns]
    for name in categorical:
        if fold(name) not in map(fold, names):
            raise unknown("observation in categorical=", name, names)
    plan: covariates.Plan = [{} for _ in columns]
    for at, column in enumerate(columns):
        with faults.noting():
            plan[at] = covariates.outline(table, column, fold(column.name) in map(fold, categorical))
    return plan


def _values(table: Table, column: pd.Series, role: str, entry: dict, mark: str) -> pd.Series:
    if entry:
        return covariates.values(table, column, entry, mark)
    if role == "groups":
        return group_labels(table, column)
    if role == "weights":
        weights = cells.numbers(table, column, mark)
        if (weights < 0).any():
            raise InputError(f"{table.cell(column, weights < 0)}. A weight must be 0 or more.")
        return weights
    if role not in ("terminals", "timeouts"):
        return cells.numbers(table, column, mark, " Actions must be amounts, not categories." * (role == "actions"))
    flags = cells.numbers(table, column, mark, words=cells.FLAGS)
    if (wrong := ~flags.isin([0, 1])).any():
        raise InputError(f"{table.cell(column, wrong)}. Flags must be 1/0, true/false or yes/no.")
    return flags
