"""Bounds on a function of random sets that hold under any dependence between them.

All rest on one fact. Suppose that each input lies within some set except with a chance α_i. Then,
whatever their dependence, all do so at once except with a chance of at most Σ α_i, and the function
is then at most its greatest value over those sets. Every choice of sets thus gives a valid bound on
the upper tail, and a poor choice only makes the result too wide. The lower tail is the upper tail
of the negated function.

For two inputs the best choice gives the best possible bound, by the duality of optimal transport.
`of_two` finds it by the formula of Williamson and Downs (1990) where the function is monotone, and
by minimum cuts otherwise. For more inputs `of_many` searches for a good choice. See "Propagation"
in ``docs/explanation/tails.md``.
"""

import heapq
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from pymc_randset.common import TINY, Array
from pymc_randset.propagation.cells import Cells
from pymc_randset.propagation.formula import Formula
from pymc_randset.sets.sliced import Sliced, grid

#: Sums of masses that differ by this share are equal.
_ROUNDING = 1e-12
#: A table of values counts as sorted if it falls nowhere by more than this share of a value.
_SORTED = 1e-9
#: If it is not sorted, the slices that hold each of these chances at either end are given up in
#: turn. A product of two normal p-boxes, for one, is sorted but for their negative tails.
_TRIMS = (0.0, 1e-15, 1e-7, 1e-3)
#: The most cells of a table that is solved by minimum cuts, each of which is a maximum flow.
_FLOW_CELLS = 40_000
#: The flows of one table may have this many edges in all, counting one for each cell.
_FLOW_EDGES = 15_000_000
#: The least and the greatest number of flows that this budget is turned into.
_FLOWS = (100, 2000)
#: SciPy's flows are whole numbers of 32 bits. This capacity stands for a chance of 1.
_WHOLE = 2**29
#: With many inputs, each tail is bounded at this many chances.
_LEVELS = 200
#: The coordinate search goes this many times through all the inputs' tails.
_SWEEPS = 3
#: It tries these multiples of one tail's share: next to nothing, somewhat less and somewhat more.
_FACTORS = np.array([1e-3, 0.6, 1.7])


class Tail(NamedTuple):
    """Rising values, and a bound on the chance of lying above each."""

    values: Array
    chances: Array
    #: By how much the chances may exceed the best bound for these slices.
    error: float = 0.0

    @classmethod
    def of(cls, values: Array, chances: Array, error: float = 0.0) -> "Tail":
        """Return the tail from pairs in any order, keeping those that no other improves on."""
        useful = chances < 1 - _ROUNDING
        order = np.argsort(values[useful])
        values, chances = values[useful][order], np.minimum.accumulate(chances[useful][order])
        falls = np.append(True, chances[1:] < chances[:-1] * (1 - _ROUNDING))[: len(values)]
        return cls(values[falls], chances[falls], error)

    @classmethod
    def best_of(cls, tails: list["Tail"], error: float) -> "Tail":
        """Return the least of several valid bounds at each value."""
        values = np.concatenate([tail.values for tail in tails])
        return cls.of(values, np.concatenate([tail.chances for tail in tails]), error)

    def law(self, sign: int) -> tuple[Array, Array]:
        """Return the values, times `sign`, with the masses that give this tail.

        The chance that is left above the last value goes to infinity.
        """
        masses = -np.diff(self.chances, prepend=1.0, append=0.0)
        return sign * np.append(self.values, np.inf)[masses > 0], masses[masses > 0]


def of_two(
    formula: Formula, inputs: list[Sliced], loadings: Array, most: float
) -> tuple[list[Tail], float]:
    """Return the tails of the negated lower end and of the upper end, and their cdfs' error.

    Just two inputs vary with their level, and `loadings` gives each of them an axis of the grid,
    which has at most `most` cells. Only the masses along each axis are used, never their products.
    """

    def tables(cells: Cells) -> list[Array]:
        ends = cells.ranges(formula).reshape(*cells.masses.shape, 2)
        return [-ends[..., 0], ends[..., 1]]

    cells = Cells.of(formula, inputs, loadings, most)
    masses, end_tables = [axis.masses for axis in cells.axes], tables(cells)
    # An exact table is worth more than a quick one.
    trims = _TRIMS[:1] if cells.is_exact and cells.masses.size <= _FLOW_CELLS else _TRIMS
    tails = [_by_sorting(table, masses[0], masses[1], trims) for table in end_tables]
    rounding_factor = 1
    # If sorting did not give the best bound, solve minimum cuts too, on a grid small enough for
    # them. Both bounds are valid, so the lesser holds.
    if any(tail.error > _TRIMS[-1] * len(_TRIMS) for tail in tails):
        if cells.masses.size > _FLOW_CELLS:
            cells = Cells.of(formula, inputs, loadings, _FLOW_CELLS)
            masses, end_tables = [axis.masses for axis in cells.axes], tables(cells)
        flows, rounding_factor = [_by_flows(table, *masses) for table in end_tables], 2
        tails = [Tail.best_of([a, b], b.error) for a, b in zip(tails, flows, strict=True)]
    rounding = sum(axis.masses.max() for axis in cells.axes if not axis.is_exact)
    return tails, rounding_factor * rounding + max(tail.error for tail in tails)


def _after(masses: Array) -> Array:
    """Return the total mass of the slices after each one."""
    return np.append(np.cumsum(masses[:0:-1])[::-1], 0.0)


def _by_sorting(table: Array, first: Array, second: Array, trims: tuple[float, ...]) -> Tail:
    """Return the bound of Williamson and Downs (1990), with an error of 1 unless it is the best.

    `table` is the function's greatest value in each cell, and `first` and `second` are the masses
    of its rows and columns. The function exceeds the greatest value up to row i and column j only
    if an input lies in a later slice. That bound is the best if the slices can be put in an order
    along which the values rise, perhaps after giving up one of the chances `trims` at each end.
    """
    # Order rows and columns by their mean value, squashed so that huge values do not decide it.
    squashed = np.arcsinh(np.nan_to_num(table))
    rows, columns = np.argsort(squashed @ second), np.argsort(first @ squashed)
    table, first, second = table[np.ix_(rows, columns)], first[rows], second[columns]
    tails, error = [], 1.0
    for trim in trims:
        i, j = (np.searchsorted(np.cumsum(masses), trim) for masses in (first, second))
        trimmed, lost = table[i:, j:], first[:i].sum() + second[:j].sum()
        highest = np.maximum.accumulate(np.maximum.accumulate(trimmed, axis=0), axis=1)
        chances = lost + _after(first)[i:, None] + _after(second)[j:]
        tails.append(Tail.of(highest.ravel(), chances.ravel()))
        # What lies beyond a trimmed chance at the upper end costs no more than that chance.
        bulk = np.ix_(_after(first)[i:] >= trim, _after(second)[j:] >= trim)
        if np.isclose(highest[bulk], trimmed[bulk], _SORTED, 0).all():
            error = lost + 2 * trim
            break
    return Tail.best_of(tails, error)


def _cover(is_over: Array, first: Array, second: Array) -> float:
    """Return the least mass of rows and columns that hold all marked cells, by a minimum cut.

    That is the greatest chance that any dependence can give to the cells in `is_over`. The flow is
    rounded to whole numbers, but the cut's mass is summed as it is. Any cover bounds the tail, so
    the rounding errs outward.
    """
    rows, columns = is_over.shape
    sink, (i, j) = 1 + rows + columns, np.nonzero(is_over)
    # Edges run from the source (node 0) to each row, from a row to the column of each of its marked
    # cells, and from each column to the sink. The middle ones are too large to be cut.
    starts = np.r_[np.zeros(rows, int), 1 + i, 1 + rows + np.arange(columns)]
    stops = np.r_[1 + np.arange(rows), 1 + rows + j, np.full(columns, sink)]
    sizes = np.ceil(_WHOLE * np.r_[first, np.full(len(i), 2), second]).astype(np.int32)
    graph = sparse.csr_array(
        (sizes, (starts.astype(np.int32), stops.astype(np.int32))), (sink + 1,) * 2
    )
    residual = graph - csgraph.maximum_flow(graph, 0, sink).flow
    reached = np.zeros(sink + 1, bool)
    reached[csgraph.breadth_first_order(residual > 0, 0, return_predecessors=False)] = True
    return first[~reached[1 : 1 + rows]].sum() + second[reached[1 + rows : sink]].sum()


def _by_flows(table: Array, first: Array, second: Array) -> Tail:
    """Return the best bound on the tail at some of the table's values, by `_cover`.

    There are too many values to solve for all. So we always bisect the stretch between solved
    values over which the tail falls most. The greatest fall that remains is the error.
    """
    values = np.unique(table)
    # The tail at each solved value, by its index in `values`; -1 is below them all.
    chances = {-1: 1.0, len(values) - 1: 0.0}

    def stretch(low: int, high: int) -> tuple[float, int, int]:
        """Return a heap entry for the stretch between two indices; greater falls come first.

        The fall is measured in chance and in normal score, so that far tails are refined too.
        """
        ends = np.array([chances[low], chances[high]])
        scores = np.arcsinh(special.ndtri(np.clip(ends, TINY, 1 / 2)))
        fall = ends[0] - ends[1] + (scores[0] - scores[1]) / -np.arcsinh(special.ndtri(TINY))
        return -fall * (high - low > 1), low, high

    stretches = [stretch(-1, len(values) - 1)]
    for _ in range(int(np.clip(_FLOW_EDGES // table.size, *_FLOWS))):
        if -stretches[0][0] <= _ROUNDING:
            break
        _, low, high = heapq.heappop(stretches)
        middle = (low + high) // 2
        chances[middle] = min(_cover(table > values[middle], first, second), 1.0)
        for ends in ((low, middle), (middle, high)):
            heapq.heappush(stretches, stretch(*ends))
    falls = [chances[low] - chances[high] for key, low, high in stretches if -key > _ROUNDING]
    del chances[-1]
    return Tail.of(values[list(chances)], np.array(list(chances.values())), max(falls, default=0))


def of_many(formula: Formula, inputs: list[Sliced]) -> tuple[list[Tail], float]:
    """Return tails as `of_two` does, by sharing each chance out among the inputs' own tails.

    Each input gives up a share of the chance below and a share above. Any shares give a bound
    (Bonferroni's inequality), and a coordinate search looks for good ones.
    """
    chances = special.ndtr(grid(_LEVELS)[:-1])
    # One search for each end of the result (0 is the lower) and each chance, all run together.
    end, level = np.repeat([0, 1], _LEVELS), np.tile(chances, 2)

    def greatest(shares: Array) -> Array:
        """Return each search's bound, for shares of shape (..., searches, 2 * inputs)."""
        tails = (level[:, None] * shares).reshape(-1, len(inputs), 2)
        boxes = np.stack([table.within(*tails[:, k].T) for k, table in enumerate(inputs)], axis=1)
        ends = formula.over(boxes).reshape(*shares.shape[:-1], 2)
        return np.where(end, ends[..., 1], -ends[..., 0])

    shares = np.full((len(level), 2 * len(inputs)), 1 / (2 * len(inputs)))
    best, every = greatest(shares), np.arange(len(level))
    for input_tail in np.tile(np.arange(shares.shape[1]), _SWEEPS):
        trials = np.tile(shares, (len(_FACTORS), 1, 1))
        trials[..., input_tail] *= _FACTORS[:, None]
        bounds = greatest(trials := trials / trials.sum(-1, keepdims=True))
        pick = bounds.argmin(0), every
        better = bounds[pick] < best
        shares[better], best[better] = trials[pick][better], bounds[pick][better]
    return [Tail.of(values, chances) for values in best.reshape(2, -1)], np.diff(chances).max()
