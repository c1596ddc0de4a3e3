"""A table with one row for each step, as a Log."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, unknown
from ..log import Log, counted
from . import cells, covariates
from .ids import episode_numbers
from .opening import drop_filler, open_table, refuse_total_label, refuse_total_values
from .table import Table, fold, listed
from .times import is_numeric_time, time_order

Names = str | Sequence[str] | None

MISSING = ("refuse", "drop", "fill", "carry")


def read_table(
    source: Any,
    /,
    *,
    observations: Names = None,
    actions: Names = None,
    rewards: Names = None,
    terminals: Names = None,
    timeouts: Names = None,
    log_probs: Names = None,
    episode: Names = None,
    time: Names = None,
    categorical: Names = None,
    missing: str = "refuse",
    like: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
) -> Log:
    """The keywords are those of `load`, but `like` is a data set's metadata."""
    if missing not in MISSING:
        raise unknown("way to treat missing values", missing, MISSING)
    if like is not None:
        observations, actions = _columns_like(like, observations, categorical), actions or like["action_names"]
    roles = _roles(
        observations=observations,
        actions=actions,
        rewards=rewards,
        terminals=terminals,
        timeouts=timeouts,
        log_probs=log_probs,
        episode=episode,
        time=time,
    )
    table = open_table(source, [name for names in roles.values() for name in names], encoding)
    filler = _prepare(table, roles)
    raw = {role: [table.column(name) for name in names] for role, names in roles.items()}

    plan = like["observation_columns"] if like else _outline(table, raw["observations"], _as_list(categorical))
    numeric = [column for column, entry in zip(raw["observations"], plan, strict=True) if "levels" not in entry]
    numeric += [column for column in raw["time"] if is_numeric_time(column, date_format)]
    mark = cells.find_decimal(table, numeric + raw["actions"] + raw["rewards"] + raw["log_probs"], decimal)
    parsed = _parse(table, raw, plan, mark)
    refuse_total_values(table, parsed["actions"] + parsed["rewards"])

    order, episodes = _arrange(table, raw, parsed, mark, date_format)
    keep = ~np.isin(episodes, episodes[_incomplete(table, raw, parsed, missing)[order]])
    if not keep.any():
        raise InputError("Every episode has a missing value, so missing='drop' leaves none. Try missing='fill'.")
    order, episodes = order[keep], episodes[keep]
    parsed = {role: [column.iloc[order] for column in columns] for role, columns in parsed.items()}

    if like is None:
        plan = [covariates.complete(table, *pair) for pair in zip(plan, parsed["observations"], strict=True)]
    if gaps := sum(int(column.isna().sum()) for column in parsed["observations"]):
        how = "the episode's latest value or else " if missing == "carry" else ""
        table.notes.append(
            f"Filled {counted(gaps, 'missing value')} with {how}the mean, and marked them in extra columns."
        )
    ended, cut = _endings(table, parsed, episodes)
    log = Log(
        table.source,
        observations=covariates.matrix(table, plan, parsed["observations"], episodes if missing == "carry" else None),
        actions=np.column_stack(parsed["actions"]),
        rewards=parsed["rewards"][0],
        terminals=ended,
        timeouts=cut,
        log_probs=next(iter(parsed["log_probs"]), None),
        notes=table.notes,
        metadata={
            "observation_names": covariates.names(plan),
            "action_names": roles["actions"],
            "observation_columns": plan,
        },
    )
    log.dropped(filler, "empty, or the header again")
    log.dropped((~keep).sum(), "their episodes have missing values")
    return log


def encode_rows(source: Any, metadata: Mapping[str, Any]) -> np.ndarray:
    """The observations of new rows, in their own order. Each stands alone, so a gap is filled and never carried."""
    plan = metadata["observation_columns"]
    table = open_table(source, [entry["name"] for entry in plan], None)
    raw = [(table.column(entry["name"]), entry) for entry in plan]
    mark = cells.find_decimal(table, [column for column, entry in raw if "levels" not in entry], None)
    return covariates.matrix(table, plan, [covariates.values(table, column, entry, mark) for column, entry in raw])


def _as_list(names: Names) -> list[str]:
    if names is None:
        return []
    return [str(names)] if isinstance(names, str | int) else [str(name) for name in names]


def _columns_like(like: Mapping[str, Any], observations: Names, categorical: Names) -> list[str]:
    if "observation_columns" not in like:
        raise InputError("like= must be a data set that was made from a table. Leave it out, or give such a one.")
    names = [entry["name"] for entry in like["observation_columns"]]
    declared = {fold(entry["name"]) for entry in like["observation_columns"] if "levels" in entry}
    same = list(map(fold, _as_list(observations) or names)) == list(map(fold, names))
    if not same or not declared.issuperset(map(fold, _as_list(categorical))):
        raise InputError(f"like= fixes the observations as {listed(names)}. Leave out observations= and categorical=.")
    return names


def _roles(**given: Names) -> dict[str, list[str]]:
    roles = {role: _as_list(names) for role, names in given.items()}
    for role in ("rewards", "terminals", "timeouts", "log_probs", "time"):
        if len(roles[role]) > 1:
            raise InputError(f"{role}= names {len(roles[role])} columns. Combine them into one.")
    used = roles["observations"] + roles["actions"] + roles["rewards"]
    if twice := next((name for name in used if used.count(name) > 1), None):
        raise InputError(
            f"Column {twice!r} is named twice among the observations, actions and rewards. Give it one role."
        )
    return roles


def _prepare(table: Table, roles: dict[str, list[str]]) -> int:
    """Refuse a table that cannot be read with these roles. Returns how many rows of filler it had."""
    if lacking := [f"{role}=" for role in ("observations", "actions", "rewards") if not roles[role]]:
        raise InputError(
            f"Say which of the table's columns to use, with {', '.join(lacking)} (and episode= and time= if an "
            f"episode has several rows). Its columns are: {listed(table.frame.columns)}."
        )
    for name in (name for names in roles.values() for name in names):
        table.column(name)
    filler = drop_filler(table)
    if table.frame.empty:
        raise InputError("The table has a header but no rows. Export it again with its data.")
    refuse_total_label(table)
    return filler


def _outline(table: Table, columns: list[pd.Series], categorical: list[str]) -> covariates.Plan:
    names = [str(column.name) for column in columns]
    for name in categorical:
        if fold(name) not in map(fold, names):
            raise unknown("observation in categorical=", name, names)
    return [covariates.outline(table, column, fold(column.name) in map(fold, categorical)) for column in columns]


def _parse(
    table: Table, raw: dict[str, list[pd.Series]], plan: covariates.Plan, mark: str
) -> dict[str, list[pd.Series]]:
    pairs = zip(raw["observations"], plan, strict=True)
    parsed = {"observations": [covariates.values(table, column, entry, mark) for column, entry in pairs]}
    for role in ("actions", "rewards", "log_probs"):
        remedy = " Actions must be amounts, not categories." if role == "actions" else ""
        parsed[role] = [cells.numbers(table, column, mark, remedy) for column in raw[role]]
    for role in ("terminals", "timeouts"):
        parsed[role] = [cells.numbers(table, column, mark, words=cells.FLAGS) for column in raw[role]]
        for column, flags in zip(raw[role], parsed[role], strict=True):
            if (wrong := ~flags.isin([0, 1])).any():
                raise InputError(f"{table.cell(column, wrong)}. Flags must be 1/0, true/false or yes/no.")
    return parsed


def _arrange(
    table: Table,
    raw: dict[str, list[pd.Series]],
    parsed: dict[str, list[pd.Series]],
    mark: str,
    date_format: str | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The positions that put each episode's rows together and in order, and the sorted rows' episodes."""
    flags = parsed["terminals"] + parsed["timeouts"]
    if raw["episode"]:
        episodes = episode_numbers(table, raw["episode"])
    elif flags:
        episodes = np.zeros(len(table.frame), int)  # one stream, for the flags to cut
    else:
        table.notes.append("With no episode column, each row is a one-step episode.")
        return np.arange(len(table.frame)), np.arange(len(table.frame))

    if raw["time"]:
        column = raw["time"][0]
        if (gaps := cells.absent(column)).any():
            raise InputError(f"{table.cell(column, gaps)}, so its place in the episode is unknown. Fill it in.")
        order, times = time_order(table, column, episodes, mark, date_format)
        if (tied := (np.diff(episodes[order]) == 0) & (np.diff(times[order]) == 0)).any():
            first, second = column.index[order[tied.argmax() :][:2]]
            raise InputError(
                f"{table.cell(column, column.index.to_series() == second)}, as does {table.unit} {first} of the same "
                "episode, so their order is unknown. Delete a duplicate, or give a finer time column."
            )
    else:
        order = episodes.argsort(kind="stable")
        table.notes.append("With no time column, each episode's rows are taken in the table's order.")
    if raw["episode"]:
        return order, episodes[order]
    ends = np.column_stack(flags).max(1)[order] == 1
    return order, ends.cumsum() - ends


def _incomplete(
    table: Table, raw: dict[str, list[pd.Series]], parsed: dict[str, list[pd.Series]], missing: str
) -> np.ndarray:
    """The rows whose episodes must go. Refuses the gaps that `missing` does not deal with."""
    rows = np.zeros(len(table.frame), bool)
    for role, columns in parsed.items():
        for original, column in zip(raw[role], columns, strict=True):
            gaps = column.isna()
            if missing == "drop":
                rows |= gaps.to_numpy()
            elif gaps.any() and (missing == "refuse" or role != "observations"):
                others = ", 'fill' (the mean) or 'carry' (the latest value)" if role == "observations" else ""
                if not pd.api.types.is_float_dtype(column) and (cells.text(original)[gaps] != "").any():
                    others += f"; or, if that is a real category, give categorical=[{column.name!r}]"
                raise InputError(
                    f"{table.cell(original, gaps)}. It has {counted(gaps.sum(), 'missing value')} in all. Fill them "
                    f"in, or choose missing='drop' (leave out their episodes){others}."
                    + f" If the {table.unit} holds units, delete it."
                    * bool(gaps.iloc[0])
                )
    return rows


def _endings(table: Table, parsed: dict[str, list[pd.Series]], episodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    last = np.diff(episodes, append=-1) != 0
    for column in parsed["terminals"] + parsed["timeouts"]:
        if (early := (column == 1) & ~last).any():
            raise InputError(
                f"{table.cell(table.column(str(column.name)), early)}, which ends the episode, yet later rows have "
                "the same id. Flag only an episode's last row, or give the later rows another id."
            )
    if parsed["terminals"]:
        ended = parsed["terminals"][0].to_numpy() == 1
    elif parsed["timeouts"]:
        ended = last & (parsed["timeouts"][0].to_numpy() == 0)
    else:
        ended = last
        if not last.all():
            table.notes.append(
                "Each episode's last row is read as a real ending. If some were cut short, give timeouts=."
            )
    return ended, last & ~ended
