"""Posterior sets under likelihood evidence; ``docs/method.md`` derives the sampler.

A *particle* is a draw of the priors' focal set A and of the precise variables θ. Their law is
``P(A) π(θ) sup_A L(·, θ)``, and given them the set is where log L is within Exp(1) of that top.
"""
