"""Level sets: the part of a box where a log-likelihood is at least some level.

These are the drawn sets of likelihood evidence (see docs/explanation/method.md). Each is handled
around one local maximum, and its *depth* is how far its level lies below that maximum. Read in this
order:

- `likelihood`: the function, its finite differences, and the state of a batch of searches.
- `maximise`: finds the local maximum in each box.
- `boundary`: finds how far a level set reaches in a direction. It errs inward.
- `ellipsoids`: builds an outer approximation from those points, which can be stored and used
  without the model. It errs outward.
"""
