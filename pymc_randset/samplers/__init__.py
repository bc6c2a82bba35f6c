"""From a model and its pilot draws to drawn sets.

Start at `plan`, which says which algorithm runs and what follows if it fails. Each algorithm has a
folder whose ``sampler.py`` runs it and checks its result:

- `vertex`: the sets of interval rows, by a Markov chain on their corners or by rejection;
- `points`: sets that are single points, from the pilot draws with weights;
- `discrete`: the paper's method, in which a set is the pilot draws that lie in it;
- `likelihood`: level sets of the likelihood.

`prior` draws prior sets, and `tempered` offers all these kinds of set to the search for rare
events. `reporting` turns sets into what is stored. The discrete sampler needs only its last step,
`store`: it builds its `DrawnSets` itself, with no `Report` and no `assemble`. The other modules
serve several samplers.
"""
