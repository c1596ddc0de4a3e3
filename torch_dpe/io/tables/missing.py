"""What to do about a table's missing values."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...errors import InputError, unknown
from ..log import counted
from . import cells
from .faults import Faults
from .ordering import Order
from .table import Table

WAYS = {
    "observations": ("refuse", "drop", "fill", "carry"),
    "actions": ("refuse", "drop"),
    "rewards": ("refuse", "drop", "zero", "last", "censored"),
    "costs": ("refuse", "drop", "zero", "last"),
    "log_probs": ("refuse", "drop"),
    "weights": ("refuse", "drop"),
}
OF_A_STEP = ("actions", "costs", "log_probs")  # which a row that is no step may leave blank


def ways_by_role(missing: str | Mapping[str, str]) -> dict[str, str]:
    """From one way for all, a mapping, or the command line's spelling of both, such as `fill,rewards=zero`."""
    if isinstance(missing, Mapping):
        pairs = list(missing.items())
    else:
        pairs = [(part.rpartition("=")[0].strip(), part.rpartition("=")[2].strip()) for part in str(missing).split(",")]
    ways = dict.fromkeys(WAYS, "refuse")
    for role, way in sorted(pairs, key=lambda pair: pair[0] != ""):
        if role and role not in WAYS:
            raise unknown("role in missing=", role, WAYS)
        roles = [name for name in ([role] if role else WAYS) if way in WAYS[name]]
        if not roles:
            raise unknown(f"way to treat missing {role or 'values'}", way, WAYS[role or "observations"])
        ways |= dict.fromkeys(roles, way)
    return ways


def refuse_gaps(table: Table, original: pd.Series, column: pd.Series, role: str, ways: Mapping[str, str]) -> None:
    """`column` is `original` as it was parsed. The remedies keep whatever was chosen for the other roles."""
    gaps = column.isna()
    if ways[role] != "refuse" or not gaps.any():
        return
    chosen = [f"{name}={way}" for name, way in ways.items() if way != "refuse"]

    def option(way: str) -> str:
        alone = not chosen and (way == "drop" or role == "observations")
        return f"missing={way if alone else ','.join([*chosen, f'{role}={way}'])!r}"

    remedies = [f"{option('drop')} (leave out their episodes)"]
    if role == "observations":
        remedies += [f"{option('fill')} (the mean)", f"{option('carry')} (the latest value)"]
    if role in ("rewards", "costs"):
        nothing = f"nothing was {'earned' if role == 'rewards' else 'spent'}"
        remedies += [f"{option('zero')} ({nothing})", f"{option('last')} (the outcome comes in the last row)"]
    if role == "rewards":
        remedies += [f"{option('censored')} (likewise, and episodes that lack it are kept as far as they were seen)"]
    message = f"{table.cell(original, gaps)}. It has {counted(gaps.sum(), 'missing value')} in all. Fill them in, "
    message += f"or choose {' or '.join(remedies)}"
    if not pd.api.types.is_float_dtype(column) and (cells.text(original)[gaps] != "").any():
        declared = cells.is_number(original)[~gaps].all()
        message += "" if declared else f"; or, if that is a real category, give categorical=[{column.name!r}]"
    raise InputError(message + "." + f" If the {table.unit} holds units, delete it." * bool(gaps.iloc[0]))


def censor(
    table: Table,
    raw: Mapping[str, list[pd.Series]],
    parsed: dict[str, list[pd.Series]],
    order: Order,
    ways: Mapping[str, str],
) -> np.ndarray:
    """Which of the table's rows are those at which an episode was lost. Their blanks become zeros."""
    lost = np.zeros(len(table.frame), bool)
    if ways["rewards"] != "censored":
        return lost
    lost[order.positions[order.last]] = True
    lost &= parsed["rewards"][0].isna().to_numpy()
    _refuse_missed_outcomes(table, raw["rewards"][0], parsed["rewards"][0], order)
    # Where only part of an action is blank, the rest may still be why the episode was lost.
    idle = lost & np.column_stack([column.isna() for column in parsed["actions"]]).all(1)
    faults = Faults()
    for role in ("rewards", *OF_A_STEP):
        spared = idle if role == "actions" else lost
        parsed[role] = [column.mask(spared & column.isna(), 0.0) for column in parsed[role]]
        for original, column in zip(raw[role], parsed[role], strict=True):
            with faults.noting():
                refuse_gaps(table, original, column, role, ways)
    faults.refuse()
    return lost


def _refuse_missed_outcomes(table: Table, original: pd.Series, rewards: pd.Series, order: Order) -> None:
    """A blank before an episode's last row is read as 0, which is right only at a step that seldom has an outcome."""
    inner = ~order.last
    values = rewards.iloc[order.positions[inner]]
    usual = (values.fillna(0) != 0).groupby(order.steps[inner]).transform("mean") > 0.5
    if (missed := values.isna() & usual).any():
        raise InputError(
            f"{table.cell(original, missed)}, though most episodes have an outcome at that step, and this one goes on. "
            "Fill it in, with 0 if nothing was earned. If it is unknown, delete the episode's later rows, so that it "
            "counts as lost there."
        )


def with_zeros(table: Table, column: pd.Series, order: Order, way: str, role: str) -> pd.Series:
    """Blank rewards or costs as 0. Under "last", one in an episode's last row stays missing."""
    if way not in ("zero", "last", "censored"):
        return column
    rows = np.arange(len(column))
    kept, last = np.isin(rows, order.positions), np.isin(rows, order.positions[order.last])
    blanks = column.isna() & kept & ~(last & (way == "last"))
    if blanks.any():
        note = f"Read {counted(blanks.sum(), f'blank {role[:-1]}')} as 0."
        if (final := int((blanks & last).sum())) and role == "rewards":
            note += f" Of these, {final:,} are in an episode's last row: if its outcome is unknown, choose 'censored'."
        table.notes.append(note)
    return column.mask(blanks, 0.0)
