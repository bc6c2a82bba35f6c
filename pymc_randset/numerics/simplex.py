"""Many small linear programmes, by a dense dual simplex (Lemke 1954).

A general solver's overhead per call would be a hundred times the work of one of these.

Each programme has a finite box, and the best corner of that box is the start. A *basis* is the d
constraints that bind at the current point. Each pivot brings the most violated constraint into it,
and drops the one that keeps all multipliers non-negative. So the point is always optimal for the
constraints in its basis, and solves the programme as soon as it violates no other.

A solution is feasible within rounding, and optimal for a direction perturbed by `PERTURBATION`.
"""

import numpy as np

from pymc_randset.common import Array
from pymc_randset.numerics.jit import compiled

#: Each direction is perturbed by this much, so that no two corners tie and the simplex cannot
#: cycle.
PERTURBATION = 1e-7
#: A constraint is met within rounding if it is violated by at most `_RELATIVE` times the point's
#: size, plus `_ABSOLUTE`.
_RELATIVE = 1e-11
_ABSOLUTE = 1e-14
#: Where no pivot can mend a violation, this many times that is still rounding.
_LENIENCE = 100
#: A pivot below this share of the largest would blow up the inverse.
_LEAST_PIVOT = 1e-10
#: A programme takes a few pivots for each dimension. More than `_PIVOTS`, plus `_PIVOTS_EACH` for
#: each dimension, mean that rounding made it cycle.
_PIVOTS = 400
_PIVOTS_EACH = 80


def lowest_points(
    normals: Array, offsets: Array, lower: Array, upper: Array, directions: Array
) -> tuple[Array, Array, Array]:
    """Minimise each ``direction @ y`` subject to ``normals @ y >= offsets`` within a finite box.

    Parameters
    ----------
    normals : (polytopes, constraints, d)
    offsets : (polytopes, constraints)
        A constraint whose offset is -inf is ignored.
    lower, upper : (polytopes, d)
    directions : (polytopes, directions, d)

    Returns
    -------
    points : (polytopes, directions, d)
    basis : (polytopes, directions, d)
        The d constraints that bind at each point, numbered lower ends, upper ends, then rows of
        `normals`.
    solved : (polytopes, directions)
        Whether each programme had a solution, and it was found.
    """
    polytopes, count, d = directions.shape
    size = np.abs(directions).max(-1, keepdims=True)
    perturbation = PERTURBATION * np.sqrt(np.arange(2, d + 2) / (d + 1))
    perturbed = directions / np.where(size > 0, size, 1.0) + perturbation
    points, basis = np.empty((polytopes, count, d)), np.empty((polytopes, count, d), np.int64)
    solved = np.empty((polytopes, count), bool)
    rows = 2 * d + normals.shape[1]
    arrays = [np.require(v, float, ["C", "W"]) for v in (normals, offsets, lower, upper, perturbed)]
    _simplex(
        *arrays,
        points,
        basis,
        solved,
        np.zeros((d + 2, rows)),
        np.empty((d + 4, d)),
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
    """Solve every programme, and write the results into `points`, `bases` and `solved`.

    The rest is work space. `table` has a column for each constraint, with its unit normal, its
    right-hand side and its violation. Columns get swapped, so `names` keeps their original numbers.
    `work` holds the inverse of the basis and four vectors.
    """
    d = directions.shape[2]
    # Constraints are columns of `table`, so that pricing runs along contiguous memory.
    rhs, excess = table[d], table[d + 1]
    # The inverse of the basis is kept transposed. The inner loops then add rows to rows, which
    # uses vector instructions without reordering any sum.
    inverse, price, weight = work[:d], work[d], work[d + 1]
    residual, edge = work[d + 2], work[d + 3]
    for p in range(len(directions)):
        for k in range(d):
            for j in range(2 * d):
                table[k, j] = 1.0 if j == k else -1.0 if j == d + k else 0.0
            rhs[k], rhs[d + k], names[k], names[d + k] = lower[p, k], -upper[p, k], k, d + k
        # After the box come the other constraints, normalised. One with no normal or no finite
        # offset holds everywhere or nowhere, and gets no column.
        rows, possible = 2 * d, True
        for i in range(normals.shape[1]):
            norm = 0.0
            for k in range(d):
                norm += normals[p, i, k] ** 2
            norm = np.sqrt(norm)
            if norm > 0 and -np.inf < offsets[p, i] < np.inf:
                for k in range(d):
                    table[k, rows] = normals[p, i, k] / norm
                rhs[rows], names[rows] = offsets[p, i] / norm, 2 * d + i
                rows += 1
            elif not offsets[p, i] <= _LENIENCE * _ABSOLUTE:
                possible = False
        # Only the columns that have entered some basis are priced at every pivot. They come first.
        used = 2 * d
        for q in range(directions.shape[1]):
            # Start at the best corner of the box. `price` holds the multipliers of the basis.
            y, basis = points[p, q], bases[p, q]
            for j in range(d):
                rising = directions[p, q, j] > 0
                basis[j], price[j] = j if rising else d + j, abs(directions[p, q, j])
                y[j] = lower[p, j] if rising else upper[p, j]
                for k in range(d):
                    inverse[j, k] = 0.0 if k != j else 1.0 if rising else -1.0
            # A final pass recomputes the point and prices every column. Only such a pass can end
            # the programme.
            solved[p, q], is_final = False, False
            for _ in range(_PIVOTS + _PIVOTS_EACH * d):
                if is_final:
                    # The corner of this basis, refined once against the drift of `inverse`.
                    for k in range(d):
                        y[k] = 0.0
                    for _ in range(2):
                        for j in range(d):
                            residual[j] = rhs[basis[j]]
                        for k in range(d):
                            for j in range(d):
                                residual[j] -= table[k, basis[j]] * y[k]
                        for j in range(d):
                            for k in range(d):
                                y[k] += inverse[k, j] * residual[j]
                # Pricing: the most violated constraint will enter the basis.
                size, priced = 0.0, rows if is_final else used
                for i in range(priced):
                    excess[i] = rhs[i]
                for k in range(d):
                    value = y[k]
                    size = abs(value) if abs(value) > size else size
                    excess[k] -= value
                    excess[d + k] += value
                    # Unsigned indices cannot wrap around, so the loop is vectorised.
                    for i in range(np.uint64(2 * d), np.uint64(priced)):
                        excess[i] -= table[k, i] * value
                for j in range(d):
                    excess[basis[j]] = 0.0
                rounding = _RELATIVE * size + _ABSOLUTE
                entering, worst = -1, rounding
                for i in range(priced):
                    if excess[i] > worst:
                        entering, worst = i, excess[i]
                if entering < 0 and is_final:
                    solved[p, q] = possible
                    break
                if entering < 0:
                    is_final = True
                    continue
                if entering >= used:
                    for k in range(d + 1):
                        table[k, entering], table[k, used] = table[k, used], table[k, entering]
                    names[entering], names[used] = names[used], names[entering]
                    entering, used = used, used + 1
                # Write the entering normal as a combination of the normals of the basis.
                for j in range(d):
                    weight[j] = 0.0
                for k in range(d):
                    value = table[k, entering]
                    for j in range(d):
                        weight[j] += inverse[k, j] * value
                largest = 0.0
                for j in range(d):
                    largest = abs(weight[j]) if abs(weight[j]) > largest else largest
                # The ratio test: the constraint whose multiplier reaches 0 first will leave. If
                # none can, the programme is infeasible, unless the violation is rounding.
                leaving, ratio = -1, np.inf
                for j in range(d):
                    if weight[j] > _LEAST_PIVOT * largest and price[j] / weight[j] < ratio:
                        leaving, ratio = j, price[j] / weight[j]
                if leaving < 0 and is_final:
                    solved[p, q] = possible and worst < _LENIENCE * rounding
                    break
                is_final = leaving < 0
                if is_final:
                    continue
                # Pivot: move along an edge until the entering constraint is met, and update the
                # multipliers and the inverse.
                for k in range(d):
                    edge[k] = inverse[k, leaving] / weight[leaving]
                    y[k] += worst * edge[k]
                for j in range(d):
                    value = weight[j]
                    price[j] = price[j] - ratio * value if price[j] > ratio * value else 0.0
                for k in range(d):
                    value = edge[k]
                    for j in range(d):
                        inverse[k, j] -= weight[j] * value
                    inverse[k, leaving] = value
                basis[leaving], price[leaving] = entering, ratio
            for j in range(d):
                basis[j] = names[basis[j]]
