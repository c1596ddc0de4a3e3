"""The order in time of a table's rows."""

from contextlib import suppress

import numpy as np
import pandas as pd

from ...errors import InputError
from . import cells
from .table import Table

# With their separators turned into spaces. All are tried, so that a doubtful spelling is noticed.
FORMATS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d", "%Y %m", "%m %Y"),
    *("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%b %Y", "%b %y", "%d%b%Y", "%d%b%y"),
    *("%d %B %Y", "%B %d %Y", "%d %B %y", "%B %Y", "%Y%m%d", "%d%m%Y", "%m%d%Y"),
)
CLOCK = r"t?(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?(?: ?(?:z|utc))?$"
DECORATION = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b"
LOOKS_NUMERIC = r"\d\d?\.(?:19|20)\d\d|[0-3]?\d[0-3]\d(?:19|20)\d\d"  # 03.2024 and 31012024


def is_numeric_time(column: pd.Series, date_format: str | None) -> bool:
    if date_format or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    column = column.drop_duplicates() if column.dtype == "string" else column
    return bool(cells.is_number(column).all() and not cells.text(column).str.fullmatch(LOOKS_NUMERIC).all())


def time_order(
    table: Table, column: pd.Series, episodes: np.ndarray, decimal: str, date_format: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The positions that sort rows by episode and then by time, and each row's time as a sortable value."""
    readings = _as_usual(table, column, decimal) if date_format is None else None
    readings = readings or _readings(table, column, decimal, date_format)
    if date_format:
        table.reading["date_format"] = date_format
    elif len(readings) == 1:
        table.reading["dates"] = next(iter(readings))
    elif table.usual.get("dates") in readings:
        readings = {table.usual["dates"]: readings[table.usual["dates"]]}
    orders = {name: np.lexsort((times, episodes)) for name, times in readings.items()}
    first, *others = orders
    for other in others:
        if (differs := orders[first] != orders[other]).any():
            row = column.index[orders[first][differs.argmax()]]
            raise InputError(
                f"{table.cell(column, column.index.to_series() == row)}, and the dates may be spelled as {first} or "
                f"as {other}, which order the rows differently. Give date_format=, such as '%d/%m/%Y' or '%m/%d/%Y'."
            )
    return orders[first], readings[first]


def _as_usual(table: Table, column: pd.Series, decimal: str) -> dict[str, np.ndarray] | None:
    """By the date_format that the earlier table was given, if these times fit it."""
    with suppress(InputError):
        if spelling := table.usual.get("date_format"):
            return _readings(table, column, decimal, spelling)
    return None


def _readings(table: Table, column: pd.Series, decimal: str, date_format: str | None) -> dict[str, np.ndarray]:
    if column.dtype.kind in "mM":
        return {"dates": _ticks(column)}
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return {"levels": column.cat.codes.to_numpy()}
    if is_numeric_time(column, date_format):
        if cells.text(column).str.fullmatch(r"-?[0-9]{1,18}|[1-8][0-9]{18}").all():  # floats would merge nanoseconds
            return {"numbers": cells.text(column).astype("int64").to_numpy()}
        return {"numbers": cells.numbers(table, column, decimal).to_numpy()}

    codes, distinct = pd.factorize(cells.text(column))
    attempts = _attempts(pd.Series(distinct, dtype=object), date_format)
    readings = {name: _ticks(times)[codes] for name, times in attempts.items() if times.notna().all()}
    if readings:
        return readings
    numeric = cells.is_number(column).to_numpy()
    read = max(
        [numeric & (not date_format), *(times.notna().to_numpy()[codes] for times in attempts.values())], key=sum
    )
    unread = pd.Series(~read if not read.all() else read, column.index)
    expected = f"a date spelled {date_format!r}" if date_format else "a number or date like the others"
    raise InputError(
        f"{table.cell(column, unread)}, which is not {expected}. Spell all times alike, as numbers or as in "
        "2024-01-31, or give their date_format=, such as '%d/%m/%Y'."
    )


def _ticks(times: pd.Series) -> np.ndarray:
    """In nanoseconds if they fit, so that two tables' times can be compared."""
    with suppress(ValueError, AttributeError, NotImplementedError):
        times = times.dt.as_unit("ns")
    return times.astype("int64").to_numpy()


def _attempts(spelled: pd.Series, date_format: str | None) -> dict[str, pd.Series]:
    """The times under each spelling that might be theirs, with NaT where it fails."""

    def parse(values: pd.Series, spelling: str) -> pd.Series:
        return pd.to_datetime(values, format=spelling, errors="coerce", utc=True)

    if date_format:
        with suppress(ValueError):
            if "%" in date_format:
                return {date_format: parse(spelled, date_format)}
        raise InputError(f"date_format is {date_format!r}. Give strftime codes, such as '%d/%m/%Y %H:%M'.")
    iso = parse(spelled.where(spelled.str.match(r"\d{4}-\d\d-\d\d")), "ISO8601")
    if iso.notna().all():
        return {"ISO 8601": iso}

    lower = spelled.str.lower()
    clock = lower.str.extract(CLOCK)
    hours, minutes, seconds = (clock[part].astype(float).fillna(0) for part in range(3))
    hours = hours.where(clock[3].isna(), hours % 12 + 12 * (clock[3] == "pm"))
    since_midnight = pd.to_timedelta(3600 * hours + 60 * minutes + seconds, unit="s")
    days = lower.str.replace(f"{CLOCK}|{DECORATION}", "", regex=True).str.replace(r"\bsept\b", "sep", regex=True)
    days = days.str.replace(r"[-/., 年月日년월일]+", " ", regex=True).str.strip()
    if (days == "").all():
        return {"times of day": since_midnight.where(clock[0].notna())}
    days = days.str.replace(r"^(\d{7})$", r"0\1", regex=True)  # a spreadsheet dropped the day's zero
    dotted = lower.str.match(r"\d\d?\. ?\d\d?\. ?\d{4}").all()  # points go with the day first wherever they are used
    attempts = {"ISO 8601": iso}
    for spelling in FORMATS:
        if parse(days[:20], spelling).notna().any():
            attempts[repr(spelling.replace(" ", "/"))] = parse(days, spelling) + since_midnight
    if dotted and (day_first := attempts.get("'%d/%m/%Y'")) is not None and day_first.notna().all():
        return {"'%d/%m/%Y'": day_first}
    return attempts
