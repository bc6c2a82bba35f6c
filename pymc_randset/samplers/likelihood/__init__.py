"""Posterior sets under likelihood evidence (Shafer 1976, chapter 11).

A set is made in two stages. First come a focal set A of the priors and the precise variables θ,
with the law ``P(A) π(θ) sup_A L(·, θ)``. Given those, the set is the part of A where log L is
within an Exp(1) draw of that supremum. ``docs/explanation/method.md`` derives this.

Read `sampler` for the whole run and `profile` for the supremum. `population` draws the first stage,
by `weights` and a `kernel`, and `outlines` does the second. `multistart`, `poles` and `audit` guard
against a likelihood that has several maxima, or none. `whole` finds what robust Bayes needs.
"""
