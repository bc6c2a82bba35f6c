"""The reversible moves of the vertex chains, one in each module.

A move is called as ``move(problem, state, rng)``. It changes a batch of states in place, and
returns a `Moved`. The state is a set's corner, or for `Redraw` the set itself. No move depends on
the pilot draws for more than its efficiency.

Read `metropolis` for what the moves share, and then `slide`, which does most of the work. The jumps
reach what a slide cannot: `active_bound` and `active_row` change which constraints bind, and
`focal_set` changes the box of a joint prior. `redraw` needs no corner at all.
"""
