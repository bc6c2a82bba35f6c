"""Read tables as labs and loggers write them, and turn their columns into intervals."""

from pymc_randset.readings._intervals import as_intervals
from pymc_randset.readings._table import read_table

__all__ = ["as_intervals", "read_table"]
