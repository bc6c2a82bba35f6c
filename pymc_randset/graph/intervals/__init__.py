"""Evaluate a graph on boxes, by interval arithmetic (Moore 1966).

Ends are not rounded outward, so an enclosure holds up to the rounding of floats. That keeps exact
what is exact: a margin whose least value is 0 at a corner does not come out as -1e-16.
"""
