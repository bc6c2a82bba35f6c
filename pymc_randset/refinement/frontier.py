"""Find the parts of a region that no run has seen, however sure an emulator is of them.

A Gaussian process that has seen only a plane is sure of that plane everywhere. But a solver may do
something new in a tail, as when a gap closes, or in a band, as at a resonance, and only a run there
can show it. So the runs must span the region along each input and along some diagonals, and leave
no wide gap along any one input. The rules are the package's own.
"""

import numpy as np
from scipy.spatial.distance import cdist

from pymc_randset.common import TINY, Array
from pymc_randset.numerics.halton import corners_of_cube

#: The runs may fall short of the region by this share of its breadth, in any direction tried.
_SHORT = 0.05
#: Beyond this many inputs there are too many corners to try, so the diagonals are drawn at random.
_ALL_CORNERS = 5
#: A region moves as it is learnt, so it may take this many runs for each input to reach them.
_DIAGONALS_PER_INPUT = 3
#: Along each input, every point should lie within this share of the range from some run.
_NEAR = 1 / 32
#: A positive input whose values span this factor is measured on a logarithmic scale as well.
_FACTOR = 10.0
#: A local minimum is sought among this many of the lowest points. It is clear if it is below this
#: share of the values within one length, and a run is beside it if within this share of a length.
_LOWEST = 1500
_CLEAR = 0.8
_BESIDE = 0.05


def _diagonals(d: int) -> Array:
    """Return directions toward the corners of a box, with a sign for each of `d` inputs."""
    return 2.0 * corners_of_cube(d, _ALL_CORNERS) - 1


def _scaled(x: Array, runs: Array) -> tuple[Array, Array]:
    """Return points and runs in units of the points' range, without the inputs that have none."""
    width = np.ptp(x, axis=0)
    return x[:, width > 0] / width[width > 0], runs[:, width > 0] / width[width > 0]


def most_diagonals(d: int) -> int:
    """Return how many runs a question may spend on the corners of a region with `d` inputs."""
    return max(_DIAGONALS_PER_INPUT * (d + 1), len(_diagonals(d)))


def unspanned(x: Array, runs: Array, diagonals: int) -> tuple[list[int], list[int]]:
    """Return which of the points `x` to run, so that with the `runs` they span all of them.

    The first list serves the axes, and the second has up to `diagonals` more for the corners.
    """
    u, known = _scaled(x, runs)
    axes = np.vstack([np.eye(u.shape[1]), -np.eye(u.shape[1])])
    of_axes = _furthest(u, known, axes, len(axes))
    return of_axes, _furthest(u, np.vstack([known, u[of_axes]]), _diagonals(u.shape[1]), diagonals)


def furthest_beyond(x: Array, runs: Array, count: int) -> list[int]:
    """Return up to `count` of the points `x` that lie beyond the `runs`, the furthest first.

    Only the runs among the points count, since a remote one shows nothing of their corners.
    """
    width = np.ptp(x, axis=0)
    runs = runs[(np.abs(runs - runs.clip(x.min(0), x.max(0))) <= _SHORT * width).all(1)]
    u, known = _scaled(x, runs)
    axes = np.eye(u.shape[1])
    return _furthest(u, known, np.vstack([axes, -axes, _diagonals(len(axes))]), count, 0.0)


def _furthest(
    u: Array, known: Array, directions: Array, most: int, short: float = _SHORT
) -> list[int]:
    """Pick up to `most` points in turn, each in the direction where the runs fall shortest."""
    if not u.shape[1]:
        return []
    along, reached, picks = (
        u @ directions.T,
        (known @ directions.T).max(0, initial=-np.inf),
        list[int](),
    )
    breadth = np.ptp(along, axis=0)
    while len(picks) < most:
        gaps = (along.max(0) - reached) / np.where(breadth > 0, breadth, np.inf)
        if gaps.max() <= short:
            break
        picks.append(k := int(along[:, gaps.argmax()].argmax()))
        reached = np.maximum(reached, along[k])
    return picks


def in_gaps(x: Array, runs: Array, is_preferred: Array) -> list[int]:
    """Return which of the points `x` to run, so that each input's values all lie near a run's.

    One run serves all the inputs, so their number matters little. Points that are preferred fill
    whatever gaps they can.
    """
    lower, upper = x.min(0), x.max(0)
    is_logged = (lower > 0) & (upper > _FACTOR * lower)
    u, known = _scaled(*(np.hstack([v, np.log(v[:, is_logged].clip(TINY))]) for v in (x, runs)))
    distances, picks = np.full(u.shape, np.inf), list[int]()
    for run in known:
        distances = np.minimum(distances, np.abs(u - run))
    while (is_far := distances > _NEAR).any():
        is_far = is_far & is_preferred[:, None] if is_far[is_preferred].any() else is_far
        # A point at twice that distance from the last run closes the gap between them.
        picks.append(k := int((is_far * np.minimum(distances, 2 * _NEAR)).sum(1).argmax()))
        distances = np.minimum(distances, np.abs(u - u[k]))
    return picks


def unrun_minimum(u: Array, runs: Array, values: Array, is_candidate: Array) -> list[int]:
    """Return the candidate, if any, at the lowest clear local minimum that has no run beside it.

    The points `u` and the `runs` are in units of the process's lengths. A minimum is clear if the
    values around it are mostly much higher.
    """
    index = np.flatnonzero(is_candidate)
    index = index[np.argsort(values[index], kind="stable")[:_LOWEST]]
    index = index[cdist(u[index], runs).min(1, initial=np.inf) > _BESIDE]
    for k, distances in zip(index, cdist(u[index], u), strict=True):
        around = values[distances < 1]
        if values[k] <= around.min() and values[k] < _CLEAR * np.median(around):
            return [int(k)]
    return []
