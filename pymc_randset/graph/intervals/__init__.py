"""Bound a graph's values over boxes of inputs, by interval arithmetic (Moore 1966).

An *enclosure* is an interval that holds every value that a function takes on a box. It may be too
wide, above all where a variable appears several times, but not too narrow. The proofs of
docs/explanation/ranges.md rest on that.

Ends are not rounded outward, so an enclosure holds up to the rounding of floats. That keeps exact
what is exact: a margin whose least value is 0 at a corner does not come out as -1e-16.

Read `spans` (intervals), then `jets` (intervals with derivatives, and the elementwise rules), and
then `enclosure` (whole graphs).
"""
