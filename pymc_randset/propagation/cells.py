"""Propagation under a known dependence: a grid on the inputs' levels, and a range for each cell.

Each input is a random set drawn at a level, which we write as a normal score. The scores are
``loadings @ z`` for independent standard normal z. That covers independence, perfect and opposite
dependence, and every Gaussian copula.

A cell is a box of z, so its mass is a product of normal probabilities. Within a cell each score
stays in a known range, and so each input stays within the hull of its sets over that range. The
function's range over those hulls holds its image for every z in the cell. The ranges with their
masses are therefore an outer approximation of the result. They are exact if each cell meets just
one focal set of each input. See "Propagation" in ``docs/explanation/tails.md``.
"""

import math
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.extremes import SIGNS
from pymc_randset.numerics.arrays import distinct
from pymc_randset.propagation.formula import Formula
from pymc_randset.sets.sliced import FINE, Sliced, grid, masses_between
from pymc_randset.sets.steps import ROUNDING
from pymc_randset.stats.members import spans

#: With fewer slices on an axis than this, the bounds would say next to nothing.
_FEWEST_SLICES = 8
#: A trial grid of this many cells shows how expensive a function's ranges are.
_PILOT = 1000
#: A Cholesky pivot below this counts as 0: that input's score is a function of those before it.
_SINGULAR = 1e-10
#: The two outermost slices are unbounded. To have middles, they count as ending at this score.
_LAST = 38.0


def loadings_of(correlation: Array) -> Array:
    """Return the Cholesky factor, less its columns of zeros if the matrix is singular."""
    rest, columns = correlation.copy(), []
    for k in range(len(rest)):
        if rest[k, k] > _SINGULAR:
            columns.append(np.where(np.abs(rest[k]) > _SINGULAR, rest[k], 0) / np.sqrt(rest[k, k]))
            rest -= np.outer(columns[-1], columns[-1])
    return np.column_stack(columns)


class SlicedAxis(NamedTuple):
    """The slices of one coordinate of z."""

    #: (slices + 1,): rising scores, from -inf to inf.
    edges: Array
    masses: Array
    #: Whether no slice of it straddles two focal sets.
    is_exact: bool


def _exact_axis(inputs: list[Sliced], loadings: Array, k: int) -> SlicedAxis | None:
    """Return axis `k` cut just where a focal set changes, or None if that cannot be exact.

    It can if every input that depends on this axis is a mass function and depends on no other.
    """
    driven = np.flatnonzero(loadings[:, k])
    if not all(inputs[i].is_finite and np.count_nonzero(loadings[i]) == 1 for i in driven):
        return None
    if len(driven) == 1:
        return SlicedAxis(inputs[driven[0]].edges, inputs[driven[0]].masses, True)
    signed = [inputs[i].edges * np.sign(loadings[i, k]) for i in driven]
    edges = np.unique(np.concatenate([[-np.inf, np.inf], *signed]))
    edges = edges[np.append(True, np.diff(edges) > 2 * ROUNDING)]
    return SlicedAxis(edges, masses_between(edges), True)


def _axes(inputs: list[Sliced], loadings: Array, budget: float) -> list[SlicedAxis]:
    """Return the slices of each coordinate of z, for about `budget` cells in all.

    The axes get equal numbers of slices, except that an exact axis takes just what it needs if that
    can be afforded. The shortest go first, so that the others get what they leave.
    """
    exact = [_exact_axis(inputs, loadings, k) for k in range(loadings.shape[1])]
    needs = [len(axis.masses) if axis else math.inf for axis in exact]
    axes = {}
    for done, k in enumerate(np.argsort(needs, kind="stable")):
        share = int(min(max(budget, 1) ** (1 / (len(needs) - done)), FINE))
        axis = exact[k]
        if not axis or (needs[k] > share and math.prod(sorted(needs)[done:]) > budget):
            axis = SlicedAxis(grid(share), masses_between(grid(share)), False)
        axes[k], budget = axis, budget / len(axis.masses)
    return [axes[k] for k in range(len(needs))]


def can_be_exact(formula: Formula, inputs: list[Sliced]) -> bool:
    """Whether every combination of independent inputs' focal sets can have a cell."""
    if not all(table.is_finite for table in inputs):
        return False
    return math.prod(map(len, inputs)) <= _affordable(formula, inputs, np.eye(len(inputs)))


@dataclass(frozen=True)
class Cells:
    """A grid on z, and the box of the inputs that each of its cells gives."""

    inputs: list[Sliced]
    #: (inputs, axes): the weight of each coordinate of z in each input's score.
    loadings: Array
    axes: list[SlicedAxis]

    @classmethod
    def of(cls, formula: Formula, inputs: list[Sliced], loadings: Array, most: float) -> "Cells":
        """Return as many cells as the function can afford, up to `most`."""
        budget = min(_affordable(formula, inputs, loadings), most)
        axes = _axes(inputs, loadings, budget)
        if any(len(axis.masses) < _FEWEST_SLICES and not axis.is_exact for axis in axes):
            raise ValueError(
                f"`function` ties {len(inputs)} of the `sets` together, which is too many: it is "
                f"bounded on a grid of at most {budget:,.0f} cells, which leaves each input fewer "
                f"than {_FEWEST_SLICES} slices. Write it with NumPy's operators, so that "
                "independent inputs join two at a time, or as a model for rs.sample_prior_sets, "
                "which has no such limit."
            )
        return cls(inputs, loadings, axes)

    @property
    def is_exact(self) -> bool:
        return all(axis.is_exact for axis in self.axes)

    @property
    def masses(self) -> Array:
        """The probability of each cell, with one array axis for each coordinate of z."""
        return reduce(np.multiply.outer, [axis.masses for axis in self.axes])

    def _covered(self, middles: bool) -> list[tuple[Array, Array]]:
        """Return, for each input, the first and last of its slices that each cell reaches.

        The arrays broadcast to the grid's shape. With `middles`, each cell shrinks to its middle
        along the axes that are not exact.
        """
        runs = []
        for table, weights in zip(self.inputs, self.loadings, strict=True):
            low, high = np.zeros((2, *[1] * len(weights)))
            for k in np.flatnonzero(weights):
                edges = self.axes[k].edges.reshape(-1, *[1] * (len(weights) - 1 - k))
                ends = weights[k] * edges[:-1], weights[k] * edges[1:]
                if middles and not self.axes[k].is_exact:
                    ends = (np.clip(ends, -_LAST, _LAST).mean(0),) * 2
                low, high = low + np.minimum(*ends), high + np.maximum(*ends)
            runs.append(table.covering(low, high))
        return runs

    def _flat(self, values: Array, *rest: int) -> Array:
        """Broadcast values over the grid, and return them as (cells, *rest)."""
        shape = [len(axis.masses) for axis in self.axes]
        return np.broadcast_to(values, (*shape, *rest)).reshape(-1, *rest)

    def boxes(self, covered: list[tuple[Array, Array]] | None = None) -> Array:
        """Return the hull of each input's sets in each cell, as (cells, inputs, 2)."""
        pairs = zip(self.inputs, covered or self._covered(False), strict=True)
        return np.stack([self._flat(table.hull(*run), 2) for table, run in pairs], axis=1)

    def ranges(self, formula: Formula, middles: bool = False) -> Array:
        """Return the function's range (cells, 2) over each cell, or over the sets at its middle."""
        covered, masses = self._covered(middles), self.masses.ravel()
        boxes = self.boxes(covered)
        # The cell of each box. A cell may get several boxes below.
        owner = np.arange(len(boxes))
        for k, (table, (first, last)) in enumerate(zip(self.inputs, covered, strict=True)):
            if table.unions:
                # Where a cell has just one focal set of this input, each part of that union makes a
                # box of its own, so that the gaps between them are left out.
                first, is_one = self._flat(first)[owner], self._flat(first == last)[owner]
                start, stop = np.searchsorted(table.unions.owner, [first, first + 1])
                part, which = spans(start, np.where(is_one, stop, start + 1))
                boxes, owner, is_one = boxes[which], owner[which], is_one[which]
                boxes[is_one, k] = table.unions.parts[part[is_one], 0]
        if self.is_exact or not all(table.is_finite for table in self.inputs):
            ends = formula.over(boxes, masses[owner])
        else:
            # Mass functions on an inexact grid give the same box many times. Take each once.
            first, back = distinct(boxes.reshape(len(boxes), -1))
            ends = formula.over(boxes[first], np.bincount(back, masses[owner]))[back]
        if len(owner) == len(masses):
            return ends
        # A cell's range is the hull of the ranges of its boxes.
        firsts = np.flatnonzero(np.diff(owner, prepend=-1))
        return np.minimum.reduceat(ends * SIGNS, firsts) * SIGNS


def _affordable(formula: Formula, inputs: list[Sliced], loadings: Array) -> float:
    """Return how many cells one step can afford, allowing for the extra boxes that unions make."""
    pilot = Cells(inputs, loadings, _axes(inputs, loadings, _PILOT))
    parts = [np.bincount(table.unions.owner).mean() for table in inputs if table.unions]
    return formula.budget(pilot.boxes(), pilot.masses.ravel()) / math.prod(parts)
