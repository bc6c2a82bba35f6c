"""Read tables as labs and loggers write them, and turn their columns into intervals.

Input that could be read in two ways is refused, with the option that would settle it. There are two
entry points, each best read first:

- `_intervals` holds `as_intervals`. `_columns` parses a column, by the grammar in `_cells` and the
  spellings in `_words`. `_flags`, `_limits` and `_scales` then apply the options.
- `_table` holds `read_table`. `_encodings` decodes the file, `_records` splits it into rows, and
  `_layout` finds the separator, the header and the end. `_workbooks` gives the rows of a sheet.
"""

from pymc_randset.readings._intervals import as_intervals
from pymc_randset.readings._table import read_table

__all__ = ["as_intervals", "read_table"]
