"""Questions that take several runs of a set sampler."""
