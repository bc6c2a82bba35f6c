"""From a model and its cloud to drawn sets, each sampler with its own checks."""
