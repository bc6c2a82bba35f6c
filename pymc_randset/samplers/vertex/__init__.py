"""The true sets of row evidence, which ``method="vertex"`` asks for.

A set is where some random constraints all hold, and Dempster's rule conditions on its not being
empty. Drawing the constraints freely almost never achieves that. So a Markov chain moves a corner
of the set, which keeps the set non-empty by construction. ``docs/explanation/method.md`` derives
it.

Read `sampler` for the whole run, `kernel` for one step, `corner` for the density that the step
keeps, and `moves` for its proposals. `chains` and `tuning` organise the run. `rejection` serves
models with very few rows. `audit`, `coverage` and `conflict` judge the result.
"""
