"""Answers to questions about stored sets: inference data go in, and xarray or pandas comes out.

Every answer is an average over the drawn sets. Belief is the share of the sets that lie within an
event, plausibility the share that meet it, and the bounds of a mean are the means of the sets'
ends. Read the modules in this order:

- `marginal` answers for one variable from its stored bounds, and `tails` says when too few sets
  reach a tail for such an answer to hold. `robust` gives the same by robust Bayes, and `overview`
  is the summary table.
- `members` reads the stored points of each set, and defines the words *member* and *run*.
- `joint` and `decision` answer for several variables. That takes the range of a function over each
  set, which `functions` computes.
- `lookup` decides whether such a question needs the model, and `space` turns the stored sets into
  regions to search. `true_sets`, `readings` and `resolution` handle three special cases: curved
  sets, predicted readings, and sets that are lists of pilot draws (the draws of ``pm.sample``).
  `emulated` checks a function of a simulator's outputs.
- `user_function` calls a user's function, with the guards in `pointwise`, `comparisons` and
  `flags`.
- `diagnosis` reports the stored checks, `sequential` turns a result into a new prior, and `table`
  prints tables.
"""
