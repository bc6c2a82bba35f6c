"""The geometry of drawn sets: find a member, an extreme point, or the range of a function.

The samplers draw the sets, and this folder answers questions about them. Nothing here is random,
and every routine works on a batch of sets at once. docs/explanation/ranges.md gives an overview.

Terms for sets:

- A drawn set is all x, in d dimensions, at which every *constraint* function is at least its drawn
  *threshold*. The priors' constraints form a box, and each row of data adds two more. A constraint
  *binds* (is active) where it equals its threshold, and its *slack* is how far above that it is.
- A *member* is a point of the set. The *lowest* member along a direction is the one with the least
  inner product with it: a support point.
- The *anchor* is the one member that a drawn set carries with it. Searches start there, and the
  constraints are first linearised there.
- A *piece* is a connected part of a set. A set may have several if a prior is a union of
  intervals or the model is not monotone. An array `owner` gives the set that each piece or search
  belongs to.
- A *facet* is a linear constraint, and a *corner* is a vertex. A piece is *curved* if its
  constraints are not affine, *flat* if its facets describe it well enough all the same, and
  *hollow* if it is far from convex.
- A *place* is an index along an axis of points or constraints. Such axes are padded with repeats,
  so that all pieces share one array.

Terms for ranges:

- The *target* is the function whose range is wanted, and its *values* are its scalar outputs.
- An *end* is the lower or the upper endpoint of one value's range over one piece. Each end is a
  minimisation problem, since the upper one is found by minimising the negative: the *signed* value.
  Ends are numbered by their index in a flattened array of shape (pieces, values, 2).
- A *probe* is a member picked by a quasi-random (Halton) sequence, with no regard to the target.
- The *survey* is the target evaluated, for all its values at once, at each piece's known members
  and at some probes. It gives a first estimate of each range, and starts for the searches.
- A *peak* is a local extremum of either sign. The risk in a search is a narrow one that no probe
  hits.
- An *enclosure* is an interval, from interval arithmetic, that holds all the values that a function
  takes on a box.

A *unit* is the length by which a coordinate is divided, so that steps and gradients are comparable
between coordinates. The modules on sets use ``problem.scale``, the standard deviation of the pilot
draws (those of ``pm.sample``). The modules on ranges use the width of each piece's own bounding
box. *Whitened* coordinates remove the correlations too.

To see how a set is described, read in this order:

- `linear`: linearise a set at its anchor, and solve linear programmes on it.
- `descent`: find a member, or the lowest one, when the constraints are curved.
- `pieces`: split a set into its pieces.
- `outline` and `outer`: approximate a piece from inside by extreme points, and from outside by a
  polytope.

To see how a range is found:

- `target` and `regions`: the two inputs, a function and some pieces.
- `extremes`: the best values so far, which all the methods share.
- `ranges`: the entry point, which chooses among the methods.
- `proof`: interval branch and bound.
- `search`: multistart search, over the local methods `bundle` and `frank_wolfe`.
- `audit`: a thorough search of a sample of the pieces, with `evolution` in many dimensions.
- `surrogate` and `edges`: fits for targets with many values, and limits at a prior's edge.

The subfolder `level_sets` describes the sets of likelihood evidence, which are level sets of the
log-likelihood.
"""
