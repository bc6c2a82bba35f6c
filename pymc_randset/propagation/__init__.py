"""The random set of a function of random sets, computed on a grid with no model and no draws.

``docs/explanation/tails.md`` gives the methods. Read the modules in this order:

- `propagate`: the public function, which splits a formula into steps and picks each one's method.
- `cells`: one step under a known dependence, on a grid of the inputs' levels.
- `frechet`: one step under an unknown dependence.
- `formula`: the range of the user's function over many boxes, which both of those need.

Inputs and intermediate results are tables of slices, from `pymc_randset.sets.sliced`.
"""
