"""Evaluate and analyse the PyTensor graphs of a model. No set is drawn or searched here.

The folder has four parts. Read `operations` first, which names the kinds of node for all of them.

- Evaluation at many points at once, in NumPy. Start at `batch`. It copies a graph (`excerpt`),
  makes it numerically stable (`stabilise`), and turns it (`translate`) into a list of steps
  (`program`). The steps come from `rules`, with `elementwise`, `matrices` and `loops`, and
  `switches` spares them needless work. What has no rule is left to PyTensor (`native`).
- Proofs about a graph, for finding the range of a function over a set: `affine`, then `intervals`,
  `forms`, `elements` and `continuity`. For rare events, `failure_modes` lists the ways in which an
  event holds. `twins` finds the rows that share their parameters.
- Probabilities that stay accurate far into the tails: `families`, then `probability`,
  `closed_forms` and `rowwise`. `support` finds the support of a distribution.
- Adapters: `tracing` makes a graph of a NumPy function, `named` removes the names of ``pymc.dims``,
  and `precision` keeps our own graphs in float64.

An operation that has no rule works, but point by point. To make it fast, write its rule in `rules`
and add a graph that uses it to ``tests/graph/graph_table.py``, which is compared with PyTensor. To
let its ranges be proved as well, add its rule on intervals to `intervals.jets`.
"""
