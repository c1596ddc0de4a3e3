"""`torch-dpe predict`: a policy's actions for the rows of a new table."""

import argparse
import io
import sys
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from ..io.outputs import ends_with_columns
from ..io.spreadsheets import write_csv
from .output import as_json, check_writable, show, write_table
from .policies import POLICY_HELP, add_safe, blamed_on, check_safe, find_policy


def add(subparsers: Any) -> None:
    parser = subparsers.add_parser("predict", help="give a policy's actions for the rows of a new table")
    parser.add_argument("policy", metavar="POLICY", help=POLICY_HELP)
    parser.add_argument("table", metavar="TABLE", help="a file with the observations' columns, in any order")
    parser.add_argument("--out", metavar="FILE.csv", type=Path, help="write the actions here, and do not print them")
    parser.add_argument("--json", action="store_true", help="print them as JSON, not as CSV")
    parser.add_argument("--keep", metavar="COLUMN", nargs="+", help="columns to copy into the result, such as an id")
    add_safe(parser)
    parser.add_argument("--like", metavar="FILE", help="the saved data set, for a policy that does not remember it")
    parser.add_argument("--encoding", metavar="NAME", help="a text file's encoding, such as cp1251")
    parser.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, a point or a comma")
    parser.add_argument("--date-format", metavar="FORMAT", help="how dates are spelled, such as %%d/%%m/%%Y")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    check_safe(arguments, [arguments.policy])
    from ..training.predict import UNLIKE, predict

    if out := arguments.out:
        check_writable(out, "--out", ends_with_columns(UNLIKE), [arguments.table, arguments.like], ".csv")

    options = {name: getattr(arguments, name) for name in ("like", "keep", "encoding", "decimal", "date_format")}
    with redirect_stdout(sys.stderr):  # what the user's code prints must not spoil the table
        policy = find_policy(arguments.policy, arguments.safe)
        with blamed_on(arguments.policy, own_errors=False), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            frame = predict(policy, arguments.table, **options)
    for text in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"Warning: {text}", file=sys.stderr)
    columns = {name: _cells(frame[name]) for name in frame}
    if out:
        write_table(out, columns)
    if arguments.json:
        show(as_json([dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]))
    elif not out:
        write_csv(table := io.StringIO(), columns)
        show(table.getvalue().removesuffix("\n"))
    if len(frame) and (skipped := frame.index[-1] + 1 - len(frame)):
        print(f"Rows that are empty or repeat the header have no line here ({skipped:,}).", file=sys.stderr)
    if marked := int(frame[UNLIKE].sum()):
        print(f"Unlike the logs: {marked:,} of the {len(frame):,} rows. See the column {UNLIKE}.", file=sys.stderr)


def _cells(column: Any) -> list[Any]:
    """Plain values, with no more digits than they have."""
    if column.dtype == "float32":
        return [float(str(x)) for x in column.to_numpy()]
    cells = column.astype(object).where(column.notna(), None)
    return [x if isinstance(x, int | float | None) else str(x) for x in cells]
