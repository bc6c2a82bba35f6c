"""Find where a region reaches beyond all the runs, so that an emulator would extrapolate there.

A Gaussian process that has seen only a plane is sure of that plane everywhere. But a solver may do
something new in a tail, as when a gap closes or a brace buckles, and only a run there can show it.
So the runs must span the region along each input, and along some diagonals, whatever the process's
variance says. The rule is the package's own.
"""

import numpy as np

from pymc_randset.common import Array

#: The runs may fall short of the region by this share of its breadth, in any direction tried.
_SHORT = 0.05
#: Beyond this many inputs there are too many corners to try, so the diagonals are drawn at random.
_ALL_CORNERS = 5


def _diagonals(d: int) -> Array:
    """Return directions toward the corners of a box, with a sign for each of `d` inputs."""
    if d <= _ALL_CORNERS:
        return 2.0 * np.array([*np.ndindex(*[2] * d)]) - 1
    signs = np.random.default_rng(d).choice([-1.0, 1.0], (2 ** (_ALL_CORNERS - 1), d))
    return np.vstack([signs, -signs])


def unspanned(x: Array, runs: Array, diagonals: int) -> tuple[list[int], list[int]]:
    """Return which of the points `x` to run, so that with the `runs` they span all of them.

    The first list serves the axes, and the second has up to `diagonals` more for the corners.
    """
    width = np.ptp(x, axis=0)
    u, known = (own[:, width > 0] / width[width > 0] for own in (x, runs))
    axes = np.vstack([np.eye(u.shape[1]), -np.eye(u.shape[1])])
    of_axes = _furthest(u, known, axes, len(axes))
    return of_axes, _furthest(u, np.vstack([known, u[of_axes]]), _diagonals(u.shape[1]), diagonals)


def _furthest(u: Array, known: Array, directions: Array, most: int) -> list[int]:
    """Pick up to `most` points in turn, each in the direction where the runs fall shortest."""
    if not u.shape[1]:
        return []
    along, reached, picks = u @ directions.T, (known @ directions.T).max(0), list[int]()
    breadth = np.ptp(along, axis=0)
    while len(picks) < most:
        gaps = (along.max(0) - reached) / np.where(breadth > 0, breadth, np.inf)
        if gaps.max() <= _SHORT:
            break
        picks.append(k := int(along[:, gaps.argmax()].argmax()))
        reached = np.maximum(reached, along[k])
    return picks
