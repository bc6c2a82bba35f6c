"""Reversible moves of the chains, one in each module.

A move is called as ``move(problem, state, rng)``. It changes a batch of states in place, and
returns a `Moved`. The state is a set's corner, or for `Redraw` the set itself. No move depends on
the cloud for more than its efficiency.
"""
