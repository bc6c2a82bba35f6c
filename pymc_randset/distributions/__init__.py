"""The PyMC distributions: the capacity density of a prior, and interval readings."""
