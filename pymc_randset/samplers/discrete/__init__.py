"""The method of Hoang and Matthies (2018), which ``method="discrete"`` asks for.

A set is represented by the pilot draws that lie in it. That needs no search, so it copes with sets
of any shape and in any number of pieces. But it errs narrow, badly so once a set holds few points.

Read `sampler` for the whole run, `karp_luby` for how the sets are drawn, and `widths` for their
bounds and the estimate of the width that they lack. `narrow` adds points in narrow focal sets.
"""
