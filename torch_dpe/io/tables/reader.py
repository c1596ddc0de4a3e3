"""A table with one row for each step, as a Log."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ..columns import after_endings, as_labels, one_column
from ..findings import Finding
from ..limits import MOST_MARKS
from ..log import FITTED, Log, counted
from ..readers.names import unused_notes
from ..readers.rllib import is_rllib
from . import covariates
from .dropouts import differing, early_endings
from .extras import extras
from .faults import Faults
from .ids import joint_labels
from .missing import WAYS, censor, ways_by_role, with_zeros
from .opening import drop_filler, refuse_total_label, refuse_total_values
from .ordering import Order
from .parsing import Columns, Settings, parse
from .schedule import schedule_of
from .table import Table, fold, listed

Names = str | Sequence[str] | None

MANY_TABLES = 20  # from which each is likely to be an episode
ROLES = (
    *("observations", "actions", "rewards", "next_observations"),
    *("terminals", "timeouts", "log_probs", "episode", "time", "costs"),
)


def read_table(
    table: Table,
    /,
    *,
    observations: Names = None,
    actions: Names = None,
    rewards: Names = None,
    next_observations: Names = None,
    terminals: Names = None,
    timeouts: Names = None,
    log_probs: Names = None,
    episode: Names = None,
    time: Names = None,
    costs: Names = None,
    groups: Any = None,
    weights: Any = None,
    continuing: bool = False,
    categorical: Names = None,
    missing: str | Mapping[str, str] = "refuse",
    like: Mapping[str, Any] | None = None,
    encoding: str | None = None,  # spent on opening the table
    decimal: str | None = None,
    date_format: str | None = None,
) -> Log:
    """The keywords are those of `load`, but `like` is a data set's metadata."""
    ways, log_probs = ways_by_role(missing), None if as_list(log_probs) == [FITTED] else log_probs
    if like is not None:
        observations, actions = _columns_like(like, observations, categorical), actions or like["action_names"]
    stream = continuing or any(map(as_list, (terminals, timeouts, next_observations)))
    if table.files and as_list(time) and not (as_list(episode) or stream):
        table.frame[episode := "(table)"] = table.file_numbers
        table.notes.append("With a time column and no episode column, each table is one episode.")
    given = (observations, actions, rewards, next_observations, terminals, timeouts, log_probs, episode, time, costs)
    spread = [[part for name in as_list(names) for part in table.vectors.get(fold(name), [name])] for names in given]
    roles = _roles(
        **dict(zip(ROLES, spread, strict=True)), groups=mark_names(groups, table), weights=mark_names(weights, table)
    )
    arrays = {role: x for role, x in (("groups", groups), ("weights", weights)) if x is not None and not roles[role]}
    by_row = {role: _as_column(table, values, role) for role, values in arrays.items()}
    filler = _prepare(table, roles)
    raw = {role: [table.column(name) for name in names] for role, names in roles.items()}
    raw |= {role: [column[table.frame.index]] for role, column in by_row.items() if column is not None}

    settings = Settings(as_list(categorical), ways, like["observation_columns"] if like else None, decimal, date_format)
    parsed, plan, order = parse(table, raw, settings, stream)
    schedule = schedule_of(raw["time"][0], order, date_format) if raw["time"] else {}
    refuse_total_values(table, parsed["actions"] + parsed["rewards"])
    for role in arrays:
        if not raw[role] and (np.diff(order.positions[order.last]) < 0).any():
            raise InputError(f"The table's episodes are not in the order of their ids. Give {role}= one for each row.")

    log = Log(table.source, None, None, None, None, notes=table.notes, rllib=is_rllib(table.names))
    log.dropped(filler, "empty, or the header again")
    order = _divide(table, parsed, order, bool(roles["episode"]), log)
    taken = np.column_stack(parsed["actions"])  # with the blanks that `censor` fills
    lost = censor(table, raw, parsed, order, ways)
    for role in ("rewards", "costs"):
        parsed[role] = [with_zeros(table, column, order, ways[role], role) for column in parsed[role]]
    order = _complete(parsed, order, ways, continuing, log)
    if lost[order.positions].any():
        log.lost, log.lost_actions = lost[order.positions], taken[order.positions]
    parsed = {role: [column.iloc[order.positions] for column in columns] for role, columns in parsed.items()}

    plan = plan if like else _completed_plan(table, plan, parsed)
    _encode(table, plan, parsed, order, ways["observations"], log)
    log.actions, log.rewards = np.column_stack(parsed["actions"]), parsed["rewards"][0]
    log.log_probs = next(iter(parsed["log_probs"]), None)
    log.costs = {str(column.name): column for column in parsed["costs"]}
    log.groups = joint_labels(parsed["groups"]) if parsed["groups"] else groups
    log.weights = next(iter(parsed["weights"]), weights)
    log.terminals = _real_endings(table, parsed, order, continuing, stream and not roles["episode"], lost)
    log.timeouts = order.last & ~log.terminals
    if not (parsed["terminals"] or parsed["timeouts"] or ways["rewards"] in ("last", "censored")):
        log.findings += early_endings(order, log.terminals, log.rewards.to_numpy())
    log.raw = stream and not roles["episode"]
    log.cut_at_jumps = log.raw and not roles["timeouts"] and log.has_final is None
    if not roles["episode"] and not stream:
        _note_single_steps(roles["time"], len(table.files), log)
    carried = ways["observations"] == "carry" and not order.last.all()
    log.metadata |= _metadata(plan, roles, continuing, schedule, table.reading | {"carry": carried})
    log.extras = extras(table, order, [*roles["observations"], *roles["actions"], *roles["rewards"], *roles["costs"]])
    log.notes += _unused_notes(table, roles)
    return log


def as_list(names: Names) -> list[str]:
    if names is None:
        return []
    if len(getattr(names, "shape", ())) and len(set(names)) < len(names):  # type: ignore[arg-type]
        raise InputError("A table's roles take the names of columns, not their values. Add the column, and name it.")
    return [str(names)] if isinstance(names, str | int) else [str(name) for name in names]


def mark_names(given: Any, table: Table | None = None) -> list[str]:
    """The columns that groups= or weights= names: none if it is an array of values."""
    if isinstance(given, list | tuple) and len(given) <= MOST_MARKS and all(isinstance(x, str) for x in given):
        return list(given) if table is None or set(map(fold, given)) & set(map(fold, table.names)) else []
    return [given] if isinstance(given, str) else []


def _columns_like(like: Mapping[str, Any], observations: Names, categorical: Names) -> list[str]:
    if "observation_columns" not in like:
        raise InputError("like= must be a data set that was made from a table. Leave it out, or give such a one.")
    names = [entry["name"] for entry in like["observation_columns"]]
    declared = {fold(entry["name"]) for entry in like["observation_columns"] if "levels" in entry}
    same = list(map(fold, as_list(observations) or names)) == list(map(fold, names))
    if not same or not declared.issuperset(map(fold, as_list(categorical))):
        raise InputError(f"like= fixes the observations as {listed(names)}. Leave out observations= and categorical=.")
    return names


def _roles(**given: Names) -> dict[str, list[str]]:
    roles = {role: as_list(names) for role, names in given.items()}
    for role in ("rewards", "terminals", "timeouts", "log_probs", "time", "weights"):
        if len(roles[role]) > 1:
            raise InputError(f"{role}= names {len(roles[role])} columns. Combine them into one.")
    if len(roles["next_observations"]) not in (0, len(roles["observations"])):
        raise InputError(
            "next_observations= must name one column for each of observations=, in the same order. "
            "For one that never changes, name the column itself."
        )
    used = roles["observations"] + roles["actions"] + roles["rewards"]
    if twice := next((name for name in used if used.count(name) > 1), None):
        raise InputError(
            f"Column {twice!r} is named twice among the observations, actions and rewards. Give it one role."
        )
    return roles


def _as_column(table: Table, values: Any, role: str) -> pd.Series | None:
    """An array with a value for each of the table's rows, as one more column."""
    values = as_labels(values, role) if role == "groups" else np.ravel(one_column(values, role))
    return pd.Series(values, table.frame.index, name=role) if len(values) == len(table.frame) else None


def _prepare(table: Table, roles: dict[str, list[str]]) -> int:
    """Refuse a table that cannot be read with these roles. Returns how many rows of filler it had."""
    if lacking := [f"{role}=" for role in ("observations", "actions", "rewards") if not roles[role]]:
        raise InputError(
            f"Say which of the table's columns to use, with {', '.join(lacking)} (and episode= and time= if an "
            f"episode has several rows). Its columns are: {listed(table.names)}."
        )
    faults = Faults()
    for name in (name for names in roles.values() for name in names):
        with faults.noting():
            table.column(name)
    faults.refuse()
    filler = drop_filler(table)
    if table.frame.empty:
        raise InputError("The table has a header but no rows. Export it again with its data.")
    refuse_total_label(table)
    return filler


def _divide(table: Table, parsed: Columns, order: Order, has_ids: bool, log: Log) -> Order:
    """Settle the episodes by the flags: they cut a stream, and must agree with ids."""
    flags = [column.iloc[order.positions] == 1 for column in parsed["terminals"] + parsed["timeouts"]]
    if not flags:
        return order
    ended = np.column_stack(flags).sum(1) > 0
    if not has_ids:
        ended |= order.last
        return Order(order.positions, ended.cumsum() - ended)
    late = after_endings(ended, order.last)
    first = np.append(True, order.last[:-1])
    # A flag that stays on marks rows after the ending. One that is on from the start may describe the whole episode.
    if late.any() and (not ended[late].all() or first[ended & ~late].all()):
        column = next(flag for flag in flags if (flag & ~order.last).any())
        raise InputError(
            f"{table.cell(table.column(str(column.name)), column & ~order.last)}, which ends the episode, yet later "
            "rows have the same id. Flag only an episode's last row, and delete the later rows or give them another id."
        )
    log.dropped(late.sum(), "they follow their episode's ending")
    return order.only(~late)


def _complete(parsed: Columns, order: Order, ways: Mapping[str, str], continuing: bool, log: Log) -> Order:
    """Without the episodes whose missing values are to be dropped. An unbroken log loses just those rows."""
    dropping = [column for role in WAYS if ways[role] in ("drop", "last") for column in parsed[role]]
    gaps = np.logical_or.reduce(
        [np.zeros(len(order.positions), bool), *(x.isna().to_numpy()[order.positions] for x in dropping)]
    )
    if not continuing and gaps.any():
        seen = parsed["observations"] + parsed["actions"] + parsed["rewards"]
        log.findings += differing(seen, order, np.isin(order.episodes, order.episodes[gaps]))
    if continuing:
        order = Order(order.positions, order.episodes + gaps.cumsum())
        log.dropped(gaps.sum(), "they have missing values, and the log is broken where they were")
    else:
        gaps = np.isin(order.episodes, order.episodes[gaps])
        log.dropped(gaps.sum(), "their episodes have missing values")
    if gaps.all():
        raise InputError(
            "Every episode has a missing value, so missing='drop' leaves none. Choose a way for each role, as in "
            "missing='fill,rewards=drop', or 'rewards=last' if the outcome is blank until an episode's last row."
        )
    return order.only(~gaps)


def _completed_plan(table: Table, plan: covariates.Plan, parsed: Columns) -> covariates.Plan:
    faults, completed = Faults(), []
    for at, (entry, column) in enumerate(zip(plan, parsed["observations"], strict=True)):
        if parsed["next_observations"] and "levels" in entry:  # a category may occur only in a final observation
            column = pd.concat([column, parsed["next_observations"][at].dropna()]).rename(column.name)
        with faults.noting():
            completed.append(covariates.complete(table, entry, column))
    faults.refuse()
    return completed


def _encode(table: Table, plan: covariates.Plan, parsed: Columns, order: Order, way: str, log: Log) -> None:
    """Set the log's observations, and its successors if the table has them."""
    current, following = parsed["observations"], parsed["next_observations"]
    if gaps := sum(int(column.isna().sum()) for column in current):
        how = "the episode's latest value or else " if way == "carry" else ""
        table.notes.append(
            f"Filled {counted(gaps, 'missing value')} with {how}the mean, and marked them in extra columns."
        )
    log.observations = covariates.blocks(table, plan, current, order.episodes if way == "carry" else None)
    if not following:
        return
    # A blank successor is the next row's observation, or is unknown in an episode's last row.
    blank = np.column_stack([column.isna() for column in following]).sum(1) > 0
    stand_ins = np.arange(len(blank)) + ~order.last
    known = covariates.blocks(table, plan, [column[~blank] for column in following])
    log.next_observations = tuple(block[stand_ins] for block in log.observations)
    for block, values in zip(log.next_observations, known, strict=True):
        block[~blank] = values
    log.has_final = ~blank[order.last] if blank[order.last].any() else None


def _real_endings(
    table: Table, parsed: Columns, order: Order, continuing: bool, stream: bool, lost: np.ndarray
) -> np.ndarray:
    if parsed["terminals"]:
        return parsed["terminals"][0].to_numpy() == 1
    if continuing or (stream and not parsed["timeouts"]):
        return np.zeros_like(order.last)
    if parsed["timeouts"]:
        return order.last & (parsed["timeouts"][0].to_numpy() == 0)
    if not (order.last.all() or lost.any()):
        table.notes.append("Each episode's last row is read as a real ending. If some were cut short, give timeouts=.")
    return order.last


def _note_single_steps(time: list[str], tables: int, log: Log) -> None:
    log.notes.append("With no episode column, each row is a one-step episode.")
    if time:
        text = (
            f"Column {time[0]!r} orders the rows in time, but each row is read as an episode of one step, so no action "
            "has a later effect. If the rows are one unbroken log, give continuing=True; for several, also episode=."
        )
        log.findings.append(Finding(text, steps=1))
    elif tables >= MANY_TABLES:
        text = (
            f"Each row of the {tables:,} tables is read as an episode. If each table is one, name its order with time=."
        )
        log.findings.append(Finding(text, steps=1, within="warn"))


def _metadata(
    plan: covariates.Plan,
    roles: dict[str, list[str]],
    continuing: bool,
    schedule: dict[str, Any],
    reading: dict[str, Any],
) -> dict[str, Any]:
    """All that `encode` needs to treat new rows as these were."""
    names = covariates.names(plan)
    steps = {"episode": roles["episode"], "time": roles["time"], "continuing": continuing}
    return {
        "observation_names": names,
        "action_names": roles["actions"],
        "reward_name": roles["rewards"][0],
        "observation_columns": plan,
        "observation_layout": [{"path": [], "shape": [len(names)]}],
        "step_columns": steps | ({"schedule": schedule} if schedule else {}),
        "reading": reading,
    }


def _unused_notes(table: Table, roles: dict[str, list[str]]) -> list[str]:
    used = {fold(name) for names in roles.values() for name in names} | table.vectors.keys()
    unused = [name for name in table.names if fold(name) not in used]
    return unused_notes(unused, [role for role in roles if roles[role]])
