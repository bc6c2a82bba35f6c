"""The random set of a function of random sets; ``docs/propagation.md`` gives the methods."""
