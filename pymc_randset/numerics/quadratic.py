"""Many small quadratic programmes, by a parametric active-set method (Best 1996).

For a concave quadratic on a polytope, `solve` finds the maximum. It also finds *lowest points*:
those that minimise ``direction @ s`` over the part of the polytope where the quadratic is at least
0, which is an ellipsoid cut by planes.

Both lie on the path that the constrained maximum takes as the quadratic's linear term changes. That
path is straight between changes of the binding facets, so it is followed exactly, one piece at a
time:

- Growing the linear term from 0 to the quadratic's own leads from the step 0 to the maximum.
- Subtracting t times a direction from it then moves the maximum down that direction. The lowest
  point is where the original quadratic has fallen to 0, or else where the path comes to rest.

The path never leaves the polytope. If rounding ends it early, the point is feasible but falls
short.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.numerics.jit import compiled

#: Below this share of what it would be with no facets, the path's squared speed is rounding: it is
#: in a corner.
_AT_REST = 1e-14
#: A facet that the path nears at less than this share of its speed is parallel to it.
_PARALLEL = 1e-9
#: A path has a piece or two for each facet that binds. This many for each dimension is a cycle.
_TURNS = 20


class Quadratic(NamedTuple):
    """A batch of quadratics in a step s: ``value + gradient @ s - s @ inverse(shape) @ s / 2``.

    The fields are (problems,), (problems, d) and (problems, d, d). Where `shape` has a row and
    column of zeros, that coordinate of s stays 0.
    """

    value: Array
    gradient: Array
    shape: Array


class Polytope(NamedTuple):
    """A batch of polytopes: the steps s within a box that have ``normals @ s >= gaps``.

    Each must hold the step 0. The ends of the box are (problems, d), the normals (problems, facets,
    d) and the gaps (problems, facets).
    """

    lower: Array
    upper: Array
    normals: Array
    gaps: Array


class Solution(NamedTuple):
    """The steps that `solve` finds."""

    #: (problems, d): the step to the maximum.
    maximum: Array
    #: (problems, directions, d): the steps to the lowest points.
    lowest: Array
    #: (problems, directions): False where rounding ended the path early.
    solved: Array


def solve(quadratic: Quadratic, polytope: Polytope, directions: Array | None = None) -> Solution:
    """Return the steps to each problem's maximum, and to its lowest points along `directions`.

    Each problem has its own directions, (problems, directions, d).
    """
    count, d = quadratic.gradient.shape
    directions = np.empty((count, 0, d)) if directions is None else directions
    steps = np.zeros((count, 1 + directions.shape[1], d))
    solved = np.zeros(steps.shape[:2], bool)
    arrays = [np.require(v, float, ["C", "W"]) for v in (*quadratic, *polytope, directions)]
    work = np.zeros((2, 3, d)), np.zeros((2, d), np.int64), np.zeros((4, d)), np.zeros((3, d, d))
    _solve(*arrays, steps, solved, *work)
    steps = np.clip(steps, polytope.lower[:, None], polytope.upper[:, None])
    return Solution(steps[:, 0], steps[:, 1:], solved[:, 1:] & solved[:, :1])


@compiled
def _solve(
    values: Array,
    gradients: Array,
    shapes: Array,
    lowers: Array,
    uppers: Array,
    normals: Array,
    gaps: Array,
    directions: Array,
    steps: Array,
    solved: Array,
    states: Array,
    actives: Array,
    vectors: Array,
    matrices: Array,
) -> None:
    """Follow every path, and write its end into `steps` and `solved`, with the maximum first.

    The arguments from `states` on are work space, so that the loops allocate nothing.
    """
    d = gradients.shape[1]
    for n in range(len(values)):
        binding_at_maximum = 0
        for k in range(steps.shape[1]):
            # The path to the maximum uses the first state, and each direction a copy of it.
            slot = min(k, 1)
            for i in range(d):
                vectors[0, i] = -directions[n, k - 1, i] if k else gradients[n, i]
                actives[slot, i] = actives[0, i]
                for row in range(3):
                    states[slot, row, i] = states[0, row, i] if k else 0.0
            count, solved[n, k] = _follow(
                values[n], gradients[n], shapes[n], lowers[n], uppers[n], normals[n], gaps[n],
                k == 0, binding_at_maximum, states[slot], actives[slot], vectors, matrices,
            )  # fmt: skip
            binding_at_maximum = binding_at_maximum if k else count
            for i in range(d):
                steps[n, k, i] = states[slot, 0, i]


@compiled
def _follow(
    value: float,
    gradient: Array,
    shape: Array,
    lower: Array,
    upper: Array,
    normals: Array,
    gaps: Array,
    to_maximum: bool,
    count: int,
    state: Array,
    active: Array,
    vectors: Array,
    matrices: Array,
) -> tuple[int, bool]:
    """Move `state` along the path; return how many facets bind, and whether it reached its end.

    The *drive*, ``vectors[0]``, is the rate at which the linear term changes along the path. The
    *force* is that linear term plus the binding facets' normals times their multipliers, and at the
    constrained maximum the step is ``shape @ force``. `state` holds the step, the force and the
    multipliers.

    The first `count` entries of `active` are the binding facets. Facets are numbered lower ends,
    upper ends, then rows of `normals`.
    """
    d = len(gradient)
    step, force, multipliers = state[0], state[1], state[2]
    force_rate, velocity, rates = vectors[1], vectors[2], vectors[3]
    left = 1.0 if to_maximum else np.inf
    for _ in range(_TURNS * (d + 2)):
        free_speed = _rates(shape, normals, active, count, vectors, matrices)
        if not free_speed >= 0:
            return count, False
        # After a length t of this piece, the original quadratic has the value
        # ``current + rise * t - speed * t**2 / 2``.
        speed, current, rise = 0.0, value, 0.0
        for i in range(d):
            speed += force_rate[i] * velocity[i]
            current += (gradient[i] - force[i] / 2) * step[i]
            rise += (gradient[i] - force[i]) * velocity[i]
        moving = count < d and speed > _AT_REST * free_speed
        if not to_maximum and current <= 0:
            return count, True
        # The piece ends at the first of three events. One is the end of the path (event -1).
        length, event = left, -1
        if moving and not to_maximum:
            length = (rise + math.sqrt(rise * rise + 2 * speed * current)) / speed
        # Another is that the multiplier of the binding facet a falls to 0 (event a).
        for a in range(count):
            if rates[a] < 0 and multipliers[a] < -rates[a] * length:
                length, event = max(-multipliers[a] / rates[a], 0.0), a
        # The last is that the path meets a new facet j (event d + j).
        for j in range((2 * d + len(gaps)) * moving):
            slack, rate, size = 0.0, 0.0, 0.0
            if j < 2 * d:
                i = j % d
                slack = step[i] - lower[i] if j < d else upper[i] - step[i]
                rate, size = velocity[i] if j < d else -velocity[i], shape[i, i]
            else:
                slack = -gaps[j - 2 * d]
                for i in range(d):
                    normal = normals[j - 2 * d, i]
                    slack += normal * step[i]
                    rate += normal * velocity[i]
                    size += normal * normal * shape[i, i]
            if rate < 0 and slack < -rate * length and rate * rate > _PARALLEL**2 * size * speed:
                binds = False
                for a in range(count):
                    binds |= active[a] == j
                if not binds:
                    length, event = max(-slack / rate, 0.0), d + j
        # With no event ahead, the path has come to rest. Otherwise advance to the event, and
        # release or add its facet.
        if length == np.inf:
            return count, True
        for i in range(d):
            step[i] += length * velocity[i] * moving
            force[i] += length * force_rate[i] * moving
        for a in range(count):
            multipliers[a] += length * rates[a]
        left -= length
        if event < 0:
            return count, True
        if event < d:
            count -= 1
            active[event], multipliers[event] = active[count], multipliers[count]
        else:
            j = event - d
            active[count], multipliers[count] = j, 0.0
            count += 1
            if j < 2 * d:
                step[j % d] = lower[j] if j < d else upper[j - d]
    return count, False


@compiled
def _rates(
    shape: Array, normals: Array, active: Array, count: int, vectors: Array, matrices: Array
) -> float:
    """Fill in the rates that keep the binding facets met; return the squared speed without them.

    The rates are those of the force, the step and the multipliers, in ``vectors[1:]``. Gram-Schmidt
    makes the facets' normals orthonormal under `shape`, and then projects them out of the drive.
    NaN means that the normals are dependent.
    """
    d = len(shape)
    drive, force_rate, velocity, rates = vectors[0], vectors[1], vectors[2], vectors[3]
    basis, images, triangle = matrices[0], matrices[1], matrices[2]
    free_speed = 0.0
    for a in range(count + 1):
        vector = force_rate if a == count else basis[a]
        image = velocity if a == count else images[a]
        for i in range(d):
            if a == count:
                vector[i] = drive[i]
            elif active[a] >= 2 * d:
                vector[i] = normals[active[a] - 2 * d, i]
            else:
                vector[i] = (active[a] == i) - (active[a] == d + i)
        for b in range(a):
            along = 0.0
            for i in range(d):
                along += vector[i] * images[b, i]
            for i in range(d):
                vector[i] -= along * basis[b, i]
            if a == count:
                rates[b] = -along
                free_speed += along * along
            else:
                triangle[b, a] = along
        squared = 0.0
        for i in range(d):
            total = 0.0
            for k in range(d):
                total += shape[i, k] * vector[k]
            image[i] = total
            squared += total * vector[i]
        if a == count:
            free_speed += max(squared, 0.0)
        elif squared > 0:
            triangle[a, a] = math.sqrt(squared)
            for i in range(d):
                vector[i] /= triangle[a, a]
                image[i] /= triangle[a, a]
        else:
            return np.nan
    # Back-substitution turns the rates along the orthonormal basis into those of the multipliers.
    for a in range(count - 1, -1, -1):
        for b in range(a + 1, count):
            rates[a] -= triangle[a, b] * rates[b]
        rates[a] /= triangle[a, a]
        if active[a] < 2 * d:
            velocity[active[a] % d] = 0.0
    return free_speed
