"""Every kind of drawn set, in a form that can be tempered. This is all that `rare` sees of them.

`base.SetDistribution` is the interface, and `choose` returns the one for a model and its evidence.
`vectors` has the kinds that a vector with a known density stands for, which all share one
Metropolis kernel. `vertex` has the sets of interval rows.
"""
