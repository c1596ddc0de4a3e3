"""Tables: CSV, TSV, Parquet and DataFrames. Imported only when one is read, because it needs pandas."""

from ...errors import require

require("pandas", "tables")
