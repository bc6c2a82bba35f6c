"""Random sets that stand alone: what a user states, before any model."""

import pymc_randset.sets.rules.combination  # noqa: F401  It completes `RandomSet.discount`.
