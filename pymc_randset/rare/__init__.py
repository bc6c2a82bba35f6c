"""The belief and plausibility of events that too few drawn sets reach.

A population of drawn sets is led to the event by sequential Monte Carlo, and its weights give the
probability. ``docs/explanation/tails.md`` describes the method.

`probability` is the public function. `problem` reads the model into a distribution of sets (from
`samplers.tempered`) and a `margin`, which says whether a set reaches the event. `estimate` is the
algorithm, and `population` moves and judges its particles in blocks. `design` seeks the most
plausible point of the event, and with it any way to fail that the population missed. If the event
reads a simulator, `emulated` says where its runs are needed.
"""
