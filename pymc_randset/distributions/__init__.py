"""The PyMC distributions through which random sets and interval readings enter a model.

PyMC can sample only a density. So each source shows it the chance that the source allows a
parameter value, and ``pm.sample`` draws from the product of those chances. These pilot draws guide
the set samplers, which read the sets themselves from the model's graph.

Read the modules in this order:

- `prior`: `RandomSetPrior`, a parameter about which a random set is known.
- `capacity`: the density that PyMC sees for each kind of set. `spline` holds its tables.
- `censored`: `IntervalCensored`, readings that lie in intervals. `noise` gives their log-likelihood
  when the noise is a random set too.
- `ordered` and `step`: what ``pm.sample`` needs for ordered vectors and for discrete sets.
"""
