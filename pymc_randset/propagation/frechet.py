"""Bounds that hold under any dependence.

All rest on one fact. If each input lies within some set but for a chance α_i, then whatever their
dependence all do so but for Σ α_i, and the function is then at most its greatest value there. For
two inputs the best choice of sets gives the best possible bound, by the duality of transport.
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
#: Where it is not, the slices that hold these chances at either end are given up in turn. A
#: product of two normal p-boxes is sorted but for their negative tails.
_TRIMS = (0.0, 1e-15, 1e-7, 1e-3)
#: Otherwise there are at most this many cells. Their flows may have this many edges in all, and
#: be at least the last number.
_FLOW_CELLS = 40_000
_FLOW_EDGES = 15_000_000
_FLOWS = (100, 2000)
#: SciPy's flows are whole numbers of 32 bits. This stands for a chance of 1.
_WHOLE = 2**29
#: For many inputs: the levels, the sweeps of the search, and how it scales one side's share.
_LEVELS = 200
_SWEEPS = 3
_FACTORS = np.array([1e-3, 0.6, 1.7])


class Tail(NamedTuple):
    """Rising values, and a bound on the chance of lying above each."""

    values: Array
    chances: Array
    #: By how much those may exceed the best for these slices.
    error: float = 0.0

    @classmethod
    def of(cls, values: Array, chances: Array, error: float = 0.0) -> "Tail":
        """Keep the pairs that no other improves on."""
        useful = chances < 1 - _ROUNDING
        order = np.argsort(values[useful])
        values, chances = values[useful][order], np.minimum.accumulate(chances[useful][order])
        falls = np.append(True, chances[1:] < chances[:-1] * (1 - _ROUNDING))[: len(values)]
        return cls(values[falls], chances[falls], error)

    @classmethod
    def best_of(cls, tails: list["Tail"], error: float) -> "Tail":
        values = np.concatenate([tail.values for tail in tails])
        return cls.of(values, np.concatenate([tail.chances for tail in tails]), error)

    def law(self, sign: int) -> tuple[Array, Array]:
        """Return the values, times `sign`, with the masses that give this tail."""
        masses = -np.diff(self.chances, prepend=1.0, append=0.0)
        return sign * np.append(self.values, np.inf)[masses > 0], masses[masses > 0]


def of_two(
    formula: Formula, inputs: list[Sliced], loadings: Array, most: float
) -> tuple[list[Tail], float]:
    """Return the tails of the negated lower end and of the upper end, and their cdfs' error."""

    def tables(cells: Cells) -> list[Array]:
        ends = cells.ranges(formula).reshape(*cells.masses.shape, 2)
        return [-ends[..., 0], ends[..., 1]]

    cells = Cells.of(formula, inputs, loadings, most)
    masses, found = [axis.masses for axis in cells.axes], tables(cells)
    # An exact table is worth more than a quick one.
    trims = _TRIMS[:1] if cells.is_exact and cells.masses.size <= _FLOW_CELLS else _TRIMS
    tails, sides = [_by_sorting(table, masses[0], masses[1], trims) for table in found], 1
    if any(tail.error > _TRIMS[-1] * len(_TRIMS) for tail in tails):
        if cells.masses.size > _FLOW_CELLS:
            cells = Cells.of(formula, inputs, loadings, _FLOW_CELLS)
            masses, found = [axis.masses for axis in cells.axes], tables(cells)
        flows, sides = [_by_flows(table, *masses) for table in found], 2
        tails = [Tail.best_of([a, b], b.error) for a, b in zip(tails, flows, strict=True)]
    rounding = sum(axis.masses.max() for axis in cells.axes if not axis.is_exact)
    return tails, sides * rounding + max(tail.error for tail in tails)


def _after(masses: Array) -> Array:
    return np.append(np.cumsum(masses[:0:-1])[::-1], 0.0)


def _by_sorting(table: Array, first: Array, second: Array, trims: tuple[float, ...]) -> Tail:
    """Return the bound of Williamson and Downs (1990), with an error of 1 unless it is the best.

    It is the best if the slices can be put in an order along which the values rise.
    """
    squashed = np.arcsinh(np.nan_to_num(table))
    rows, columns = np.argsort(squashed @ second), np.argsort(first @ squashed)
    table, first, second = table[np.ix_(rows, columns)], first[rows], second[columns]
    found, error = [], 1.0
    for trim in trims:
        i, j = (np.searchsorted(np.cumsum(masses), trim) for masses in (first, second))
        own, lost = table[i:, j:], first[:i].sum() + second[:j].sum()
        highest = np.maximum.accumulate(np.maximum.accumulate(own, axis=0), axis=1)
        chances = lost + _after(first)[i:, None] + _after(second)[j:]
        found.append(Tail.of(highest.ravel(), chances.ravel()))
        # What lies beyond a trimmed chance at the upper end costs no more than that chance.
        bulk = np.ix_(_after(first)[i:] >= trim, _after(second)[j:] >= trim)
        if np.isclose(highest[bulk], own[bulk], _SORTED, 0).all():
            error = lost + 2 * trim
            break
    return Tail.best_of(found, error)


def _cover(is_over: Array, first: Array, second: Array) -> float:
    """Return the least mass of rows and columns that hold all marked cells, by a minimum cut.

    The flow is rounded, but the cut's mass is summed as it is, so that it bounds the tail anyway.
    """
    rows, columns = is_over.shape
    sink, (i, j) = 1 + rows + columns, np.nonzero(is_over)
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
    """Solve the transport programme at some values, always next where the tail falls most."""
    values = np.unique(table)
    chances = {-1: 1.0, len(values) - 1: 0.0}

    def stretch(low: int, high: int) -> tuple[float, int, int]:
        """Return a stretch between two values, after minus its fall: in chance, and in score."""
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
    """Return tails as `of_two` does, by sharing each chance out among the inputs' two sides.

    Any shares give a bound (Bonferroni's inequality), and a coordinate search looks for good ones.
    """
    chances = special.ndtr(grid(_LEVELS)[:-1])
    end, level = np.repeat([0, 1], _LEVELS), np.tile(chances, 2)

    def greatest(shares: Array) -> Array:
        tails = (level[:, None] * shares).reshape(-1, len(inputs), 2)
        boxes = np.stack([own.within(*tails[:, k].T) for k, own in enumerate(inputs)], axis=1)
        ends = formula.over(boxes).reshape(*shares.shape[:-1], 2)
        return np.where(end, ends[..., 1], -ends[..., 0])

    shares = np.full((len(level), 2 * len(inputs)), 1 / (2 * len(inputs)))
    best, every = greatest(shares), np.arange(len(level))
    for side in np.tile(np.arange(shares.shape[1]), _SWEEPS):
        trials = np.tile(shares, (len(_FACTORS), 1, 1))
        trials[..., side] *= _FACTORS[:, None]
        found = greatest(trials := trials / trials.sum(-1, keepdims=True))
        pick = found.argmin(0), every
        better = found[pick] < best
        shares[better], best[better] = trials[pick][better], found[pick][better]
    return [Tail.of(values, chances) for values in best.reshape(2, -1)], np.diff(chances).max()
