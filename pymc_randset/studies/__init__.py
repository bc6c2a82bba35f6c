"""Questions that take several runs of a set sampler. The two modules are independent.

- `sensitivity` asks which prior is to blame for the width of a bound.
- `convergence` measures the error of the discrete method against the number of pilot draws.
"""
