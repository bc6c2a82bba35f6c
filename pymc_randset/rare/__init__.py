"""The belief and plausibility of events that too few drawn sets reach.

``docs/rare-events.md`` gives the method. A `Walk` moves drawn sets under some kind of evidence, the
`Margin` judges them, and `tempering` leads a population of them to the event and weighs it.
"""
