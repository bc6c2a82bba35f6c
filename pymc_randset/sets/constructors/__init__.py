"""The cdf bounds of a p-box, from a family, summary statistics or a table.

Each public constructor in `pbox` has its module here:

- `distribution` reads the cdf of one PyMC or SciPy distribution, for `PBox` itself.
- `family` serves `from_family`. `moments` converts a mean and a standard deviation to a family's
  parameters, and `envelope` searches the box of parameters.
- `summaries` serves `from_statistics`.
- `tables` serves `from_sample` and `from_cdf_bounds`.
"""
