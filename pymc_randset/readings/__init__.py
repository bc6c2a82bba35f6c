"""Turn a column of readings, as labs and loggers write them, into intervals."""

from pymc_randset.readings._intervals import as_intervals

__all__ = ["as_intervals"]
