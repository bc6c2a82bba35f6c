"""Many small linear programmes, by a dense dual simplex (Lemke 1954).

A general solver's overhead per call would be a hundred times the work of one of these.
"""

import numpy as np

from pymc_randset.common import Array
from pymc_randset.jit import compiled

#: Each direction is tilted by this much, so that no face is level and the simplex cannot cycle.
TILT = 1e-7
#: A constraint is met within rounding: this share of the point's size, plus this much.
_RELATIVE = 1e-11
_ABSOLUTE = 1e-14
#: Where no pivot can mend a violation, this many times that is still rounding.
_LENIENCE = 100
#: A pivot below this share of the largest would blow up the inverse.
_LEAST_PIVOT = 1e-10
#: A programme takes a few pivots for each dimension. This many mean that rounding made it cycle.
_PIVOTS = 200
_PIVOTS_EACH = 40


def lowest_points(
    normals: Array, offsets: Array, lower: Array, upper: Array, directions: Array
) -> tuple[Array, Array, Array]:
    """Minimise each ``direction @ y`` subject to ``normals @ y >= offsets`` within a finite box.

    Shapes are (sets, constraints, d), (sets, constraints), (sets, d) twice, and
    (sets, directions, d). Returns the points; the d constraints that bind at each, numbered lower
    ends, upper ends, then rows of `normals`; and whether each programme had a solution.
    """
    sets, count, d = directions.shape
    size = np.abs(directions).max(-1, keepdims=True)
    tilt = TILT * np.sqrt(np.arange(2, d + 2) / (d + 1))
    tilted = directions / np.where(size > 0, size, 1.0) + tilt
    points, basis = np.empty((sets, count, d)), np.empty((sets, count, d), np.int64)
    solved = np.empty((sets, count), bool)
    rows = 2 * d + normals.shape[1]
    arrays = [np.require(v, float, ["C", "W"]) for v in (normals, offsets, lower, upper, tilted)]
    _simplex(
        *arrays,
        points,
        basis,
        solved,
        np.zeros((d + 2, rows)),
        np.empty((d + 3, d)),
        np.empty(rows, np.int64),
    )
    return points, basis, solved


@compiled
def _simplex(
    normals: Array,
    offsets: Array,
    lower: Array,
    upper: Array,
    directions: Array,
    points: Array,
    bases: Array,
    solved: Array,
    table: Array,
    work: Array,
    names: Array,
) -> None:
    d = directions.shape[2]
    # Constraints are columns of `table`, so that pricing runs along contiguous memory.
    level, excess = table[d], table[d + 1]
    inverse, price, weight, residual = work[:d], work[d], work[d + 1], work[d + 2]
    for p in range(len(directions)):
        for k in range(d):
            for j in range(2 * d):
                table[k, j] = 1.0 if j == k else -1.0 if j == d + k else 0.0
            level[k], level[d + k], names[k], names[d + k] = lower[p, k], -upper[p, k], k, d + k
        rows, possible = 2 * d, True
        for i in range(normals.shape[1]):
            norm = 0.0
            for k in range(d):
                norm += normals[p, i, k] ** 2
            norm = np.sqrt(norm)
            if norm > 0 and -np.inf < offsets[p, i] < np.inf:
                for k in range(d):
                    table[k, rows] = normals[p, i, k] / norm
                level[rows], names[rows] = offsets[p, i] / norm, 2 * d + i
                rows += 1
            elif not offsets[p, i] <= _LENIENCE * _ABSOLUTE:
                possible = False
        for q in range(directions.shape[1]):
            y, basis = points[p, q], bases[p, q]
            for j in range(d):
                rising = directions[p, q, j] > 0
                basis[j], price[j] = j if rising else d + j, abs(directions[p, q, j])
                for k in range(d):
                    inverse[j, k] = 0.0 if k != j else 1.0 if rising else -1.0
            solved[p, q] = False
            for _ in range(_PIVOTS + _PIVOTS_EACH * d):
                # The corner of this basis, refined once against the drift of `inverse`.
                for k in range(d):
                    y[k] = 0.0
                for refine in range(2):
                    for j in range(d):
                        residual[j] = level[basis[j]]
                        for k in range(d * refine):
                            residual[j] -= table[k, basis[j]] * y[k]
                    for j in range(d):
                        for k in range(d):
                            y[k] += inverse[j, k] * residual[j]
                size = 0.0
                for i in range(rows):
                    excess[i] = level[i]
                for k in range(d):
                    value = y[k]
                    size = abs(value) if abs(value) > size else size
                    for i in range(rows):
                        excess[i] -= table[k, i] * value
                for j in range(d):
                    excess[basis[j]] = 0.0
                rounding = _RELATIVE * size + _ABSOLUTE
                entering, worst = -1, rounding
                for i in range(rows):
                    if excess[i] > worst:
                        entering, worst = i, excess[i]
                if entering < 0:
                    solved[p, q] = possible
                    break
                largest = 0.0
                for j in range(d):
                    weight[j] = 0.0
                    for k in range(d):
                        weight[j] += inverse[j, k] * table[k, entering]
                    largest = abs(weight[j]) if abs(weight[j]) > largest else largest
                leaving, ratio = -1, np.inf
                for j in range(d):
                    if weight[j] > _LEAST_PIVOT * largest and price[j] / weight[j] < ratio:
                        leaving, ratio = j, price[j] / weight[j]
                if leaving < 0:
                    solved[p, q] = possible and worst < _LENIENCE * rounding
                    break
                for k in range(d):
                    inverse[leaving, k] /= weight[leaving]
                for j in range(d):
                    if j != leaving:
                        price[j] = (
                            price[j] - ratio * weight[j] if price[j] > ratio * weight[j] else 0.0
                        )
                        for k in range(d):
                            inverse[j, k] -= weight[j] * inverse[leaving, k]
                basis[leaving], price[leaving] = entering, ratio
            for j in range(d):
                basis[j] = names[basis[j]]
