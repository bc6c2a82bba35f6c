"""General numerical methods, most of them for batches of small problems.

Nothing here knows what the rest of the package uses it for, and the modules can be read in any
order.

- Optimisation: `simplex` for linear programmes, `quadratic` for quadratic ones, and
  `pattern_search` and `powell` for functions without derivatives.
- Derivatives and geometry: `differences`, `polygons` and `halton`.
- Statistics of samples: `gaussian` and `mixing`.
- Utilities: `arrays` and `jit`.
"""
