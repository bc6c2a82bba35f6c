"""Cut the space of the inputs' levels into cells, and find a function's range over each.

The inputs' scores are ``loadings @ z`` for independent normal z, and a cell is a box of z. That
covers independence, perfect and opposite dependence, and every Gaussian copula.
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
#: This many cells show how hard a function's ranges are.
_PILOT = 1000
#: A pivot below this is 0: the input is a function of those before it.
_SINGULAR = 1e-10
#: The outermost slices count as ending at this score, for their middles.
_LAST = 38.0


def loadings_of(correlation: Array) -> Array:
    """Return the Cholesky factor, less its columns of zeros if the matrix is singular."""
    rest, columns = correlation.copy(), []
    for k in range(len(rest)):
        if rest[k, k] > _SINGULAR:
            columns.append(np.where(np.abs(rest[k]) > _SINGULAR, rest[k], 0) / np.sqrt(rest[k, k]))
            rest -= np.outer(columns[-1], columns[-1])
    return np.column_stack(columns)


class Axis(NamedTuple):
    edges: Array
    masses: Array
    #: Whether no slice of it straddles two focal sets.
    is_exact: bool


def _exact_axis(inputs: list[Sliced], loadings: Array, k: int) -> Axis | None:
    """Return the axis that only finite sets depend on, and those on nothing else."""
    own = np.flatnonzero(loadings[:, k])
    if not all(inputs[i].is_finite and np.count_nonzero(loadings[i]) == 1 for i in own):
        return None
    if len(own) == 1:
        return Axis(inputs[own[0]].edges, inputs[own[0]].masses, True)
    signed = [inputs[i].edges * np.sign(loadings[i, k]) for i in own]
    edges = np.unique(np.concatenate([[-np.inf, np.inf], *signed]))
    edges = edges[np.append(True, np.diff(edges) > 2 * ROUNDING)]
    return Axis(edges, masses_between(edges), True)


def _axes(inputs: list[Sliced], loadings: Array, budget: float) -> list[Axis]:
    """Share the cells out evenly, except that a short exact axis takes only what it needs."""
    exact = [_exact_axis(inputs, loadings, k) for k in range(loadings.shape[1])]
    needs = [len(axis.masses) if axis else math.inf for axis in exact]
    axes = {}
    for done, k in enumerate(np.argsort(needs, kind="stable")):
        share = int(min(max(budget, 1) ** (1 / (len(needs) - done)), FINE))
        axis = exact[k]
        if not axis or (needs[k] > share and math.prod(sorted(needs)[done:]) > budget):
            axis = Axis(grid(share), masses_between(grid(share)), False)
        axes[k], budget = axis, budget / len(axis.masses)
    return [axes[k] for k in range(len(needs))]


def can_be_exact(formula: Formula, inputs: list[Sliced]) -> bool:
    """Whether every combination of independent inputs' focal sets can have a cell."""
    if not all(own.is_finite for own in inputs):
        return False
    return math.prod(map(len, inputs)) <= _affordable(formula, inputs, np.eye(len(inputs)))


@dataclass(frozen=True)
class Cells:
    inputs: list[Sliced]
    loadings: Array
    axes: list[Axis]

    @classmethod
    def of(cls, formula: Formula, inputs: list[Sliced], loadings: Array, most: float) -> "Cells":
        """Return as many cells as the function can afford, up to `most`."""
        budget = min(_affordable(formula, inputs, loadings), most)
        axes = _axes(inputs, loadings, budget)
        if any(len(axis.masses) < _FEWEST_SLICES and not axis.is_exact for axis in axes):
            raise ValueError(
                f"`function` ties {len(inputs)} of the `sets` together, and its limit of "
                f"{budget:,.0f} cells leaves each fewer than {_FEWEST_SLICES} slices. Write it "
                "with NumPy's operators, so that independent inputs join two at a time, or as a "
                "model for rs.sample_prior_sets, which has no such limit."
            )
        return cls(inputs, loadings, axes)

    @property
    def is_exact(self) -> bool:
        return all(axis.is_exact for axis in self.axes)

    @property
    def masses(self) -> Array:
        return reduce(np.multiply.outer, [axis.masses for axis in self.axes])

    def _covered(self, middles: bool) -> list[tuple[Array, Array]]:
        """Return each input's first and last slice in each cell, with one axis for each of z."""
        found = []
        for own, weights in zip(self.inputs, self.loadings, strict=True):
            low, high = np.zeros((2, *[1] * len(weights)))
            for k in np.flatnonzero(weights):
                edges = self.axes[k].edges.reshape(-1, *[1] * (len(weights) - 1 - k))
                ends = weights[k] * edges[:-1], weights[k] * edges[1:]
                if middles and not self.axes[k].is_exact:
                    ends = (np.clip(ends, -_LAST, _LAST).mean(0),) * 2
                low, high = low + np.minimum(*ends), high + np.maximum(*ends)
            found.append(own.covering(low, high))
        return found

    def _flat(self, values: Array, *rest: int) -> Array:
        shape = [len(axis.masses) for axis in self.axes]
        return np.broadcast_to(values, (*shape, *rest)).reshape(-1, *rest)

    def boxes(self, covered: list[tuple[Array, Array]] | None = None) -> Array:
        pairs = zip(self.inputs, covered or self._covered(False), strict=True)
        return np.stack([self._flat(own.hull(*run), 2) for own, run in pairs], axis=1)

    def ranges(self, formula: Formula, middles: bool = False) -> Array:
        """Return the function's range over each cell, or over the sets at its middle."""
        covered, masses = self._covered(middles), self.masses.ravel()
        boxes = self.boxes(covered)
        owner = np.arange(len(boxes))
        for k, (own, (first, last)) in enumerate(zip(self.inputs, covered, strict=True)):
            if own.unions:
                # Each part of a union makes a box of its own.
                first, is_one = self._flat(first)[owner], self._flat(first == last)[owner]
                start, stop = np.searchsorted(own.unions.owner, [first, first + 1])
                part, which = spans(start, np.where(is_one, stop, start + 1))
                boxes, owner, is_one = boxes[which], owner[which], is_one[which]
                boxes[is_one, k] = own.unions.parts[part[is_one], 0]
        if self.is_exact or not all(own.is_finite for own in self.inputs):
            ends = formula.over(boxes, masses[owner])
        else:
            first, back = distinct(boxes.reshape(len(boxes), -1))
            ends = formula.over(boxes[first], np.bincount(back, masses[owner]))[back]
        if len(owner) == len(masses):
            return ends
        firsts = np.flatnonzero(np.diff(owner, prepend=-1))
        return np.minimum.reduceat(ends * SIGNS, firsts) * SIGNS


def _affordable(formula: Formula, inputs: list[Sliced], loadings: Array) -> float:
    """Return how many cells of some inputs a function's ranges may be found over."""
    pilot = Cells(inputs, loadings, _axes(inputs, loadings, _PILOT))
    parts = [np.bincount(own.unions.owner).mean() for own in inputs if own.unions]
    return formula.budget(pilot.boxes(), pilot.masses.ravel()) / math.prod(parts)
