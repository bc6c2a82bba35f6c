"""Markov chains on drawn sets, one for each way in which the sets arise."""
