"""Bounds of new quantities, or of old ones at new inputs, over the posterior sets.

A good order of reading is:

- `predict` decides whether the stored sets will do or the sets must be drawn again, and assembles
  the result.
- `over_stored` bounds variables over the stored sets.
- `readings` reduces a new reading of an observed variable to graphs that can be bounded like any
  other variable.
- `quantiles` serves it for distributions that have a cdf, and `generation` for those that do not.
"""
