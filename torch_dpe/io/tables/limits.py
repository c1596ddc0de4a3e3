"""Sizes past which a table is refused rather than left to exhaust memory."""

from ...errors import InputError
from .. import limits

TEXT_BYTES = limits.TEXT_BYTES
COLUMNS = limits.WIDTH
CELLS = 500_000_000  # in the table, and again after encoding
LEVELS = 1_000  # of one categorical column
EXTRAS = 100  # other columns that are kept for subgroups


def check_size(rows: int, columns: int, what: str) -> None:
    if columns > COLUMNS or rows * columns > CELLS:
        raise InputError(
            f"{what} has {rows:,} rows and {columns:,} columns, past the limits of {COLUMNS:,} columns and "
            f"{CELLS:,} cells. Leave out columns, or give the data as arrays in an .npz or HDF5 file."
        )
