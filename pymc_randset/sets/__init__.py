"""Random sets that stand alone: what a user states, before any model.

``docs/how-to/random-sets.md`` describes them for users. Read the modules in this order:

- `base`: the questions that every random set answers.
- `focal` and `mass`: finitely many focal sets as arrays, and `MassFunction` and `Interval`.
- `continuous`: sets given by the cdfs of their two ends, which are `pbox` and `possibility`.
- `steps` and `sliced`: conversions between cdfs, mass functions and tables of slices.
- `constructors` and `conversion`: sets from families, statistics, tables and other libraries.
- `rules` and `losses`: combining sets, and the record of what a result had to leave out.

Cdfs are held on the probit scale, as ``ndtri(F(x))``, so that both tails keep their precision. A
"level" is the uniform draw that picks one set, and is usually given as a probit too.
"""

import pymc_randset.sets.rules.combination  # noqa: F401  It completes `RandomSet.discount`.
