"""When the logged episodes began and how they went on, which shows whether a new table lacks earlier rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from .ordering import Order
from .table import Table
from .times import is_numeric_time

SHARING = 10  # episodes for each time at which some began, from which those times are a schedule's and no calendar's
_REMEDY = "Give each episode's rows so far; the last row's action may be blank."


def schedule_of(time: pd.Series, order: Order, date_format: str | None) -> dict[str, Any]:
    """The `latest` time at which an episode begins, and the `wait` between its rows, as far as the logs keep to any."""
    if order.times is None or isinstance(time.dtype, pd.CategoricalDtype):
        return {}
    numeric, starts = _is_numeric(time, date_format), order.times[order.steps == 0]
    waits = np.diff(order.times)[~order.last[:-1]]
    schedule: dict[str, Any] = {"numeric": numeric}
    if len(starts) >= SHARING * len(np.unique(starts)):
        schedule["latest"] = starts.max().item()
    if numeric and len(waits) >= SHARING and np.allclose(waits, waits[0], atol=0):
        schedule["wait"] = waits[0].item()
    return schedule


def refuse_lacking_rows(table: Table, order: Order, metadata: Mapping[str, Any], date_format: str | None) -> None:
    """A row whose past is not in the table would pass for a first step, on which `max_change` allows anything."""
    steps, history = metadata["step_columns"], metadata.get("history", 0)
    short = order.last & (order.steps < history)
    if steps.get("continuing") and short.any():
        raise InputError(
            f"An unbroken log has no first step, so with history={history} a row needs as many before it. {_REMEDY}"
        )
    schedule = steps.get("schedule")
    if not schedule or steps.get("continuing") or order.times is None:
        return
    time = table.column(steps["time"][0]).iloc[order.positions]
    if _is_numeric(time, date_format) != schedule["numeric"]:
        return
    late = (order.steps == 0) & (order.times > schedule.get("latest", np.inf))
    if not schedule["numeric"]:  # a calendar moves on, so a late date matters only if the last row needs more
        late &= np.isin(order.episodes, order.episodes[short])
    if late.any():
        raise InputError(
            f"{table.cell(time, pd.Series(late, time.index))}, and no earlier row has its id, but no logged episode "
            f"began so late. {_REMEDY} If it does begin there, count its times from the logs' first."
        )
    skips = (order.steps > 0) & (np.diff(order.times, prepend=0) > 1.5 * schedule.get("wait", np.inf))
    if history and skips.any():
        raise InputError(
            f"{table.cell(time, pd.Series(skips, time.index))}, but the row before it is lacking: the logged ones "
            f"were all {schedule['wait']:g} apart. {_REMEDY}"
        )


def _is_numeric(time: pd.Series, date_format: str | None) -> bool:
    return time.dtype.kind not in "mM" and is_numeric_time(time, date_format)
