"""Rules that combine random sets about one quantity; ``docs/how-to/combining.md`` compares them.

Start with `combination`, which holds `combine` and picks one of these for the sets at hand:

- `products`: Dempster's rule and mixtures of mass functions, exactly.
- `overlap`: Dempster's rule for continuous sets and intervals, by integration.
- `slices`: Dempster's rule for a continuous set with points or unions.
- `pooling`: the rules that act on cdf bounds alone.

`frames` reads the set of all possible values, and `nesting` decides whether a continuous result is
a possibility distribution or a p-box.
"""
