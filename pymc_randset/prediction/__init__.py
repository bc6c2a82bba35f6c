"""Bounds of new quantities, or of old ones at new inputs, over the posterior sets."""
