"""Random sets that stand alone: what a user states, before any model."""
