"""Sets that are single points, which the pilot draws give with no search for corners.

Exact readings can pin every set to a point. Read `sampler` for that run, and `weights` for how the
law of those points differs from that of the pilot draws. `precise` serves a model whose priors are
all precise, where the pilot draws are the answer as they stand.
"""
