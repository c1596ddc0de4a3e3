"""Tables, in files or in frames. Imported only when one is read, because it needs pandas."""

from ...errors import require

require("pandas", "tables")
