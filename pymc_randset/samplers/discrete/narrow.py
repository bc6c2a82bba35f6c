"""Add points in the focal sets that hold too few pilot draws for the discrete method."""

import numpy as np

from pymc_randset.common import Array
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.sources.problem import Problem

#: A focal set is narrow if its width is under this share of the pilot draws' standard deviation.
_NARROW = 0.05
#: A narrow focal set should hold this many points.
_ENOUGH_POINTS = 200
#: Each missed focal set gets at least this many: its two ends, and one point between.
_FEWEST_ADDED = 3
#: The missed focal sets of one prior together get this many at most, subject to that minimum.
_MOST_ADDED = 8000


def in_narrow_parts(problem: Problem, pilot: Array, rng: np.random.Generator) -> Array:
    """Return copies of pilot draws, moved into each focal set that they have all but missed.

    The pilot draws visit a focal set in proportion to its width, but the posterior sets do not. A
    point mass among intervals gets no pilot draws however much mass it has.
    """
    added = [pilot[:0]]
    for group in problem.priors:
        if not (group.law.is_finite and group.law.is_random):
            continue
        parts = np.unique(group.mass_function.parts, axis=0)
        for axes in [group.sources] if group.law.joint else group.sources[:, None]:
            x, lower, upper = pilot[:, axes], parts[..., 0], parts[..., 1]
            seen = np.concatenate(
                [
                    ((x >= lower[p, None]) & (x <= upper[p, None])).all(-1).sum(1)
                    for p in chunks(len(parts), x.size, LARGE_CHUNK)
                ]
            )
            narrow = (upper - lower < _NARROW * problem.scale[axes]).any(1)
            missed = parts[(seen == 0) | (narrow & (seen < _ENOUGH_POINTS))]
            # Give each missed part its two extreme corners and some uniform points. The other
            # coordinates come from random pilot draws.
            each = int(np.clip(_MOST_ADDED // max(len(missed), 1), _FEWEST_ADDED, _ENOUGH_POINTS))
            shares = rng.random((len(missed), each, len(axes)))
            shares[:, :2] = [[0.0], [1.0]]
            points = pilot[rng.integers(len(pilot), size=len(missed) * each)]
            inside = np.minimum(
                missed[:, None, :, 0] + shares * np.diff(missed)[:, None, :, 0],
                missed[:, None, :, 1],
            )
            points[:, axes] = inside.reshape(-1, len(axes))
            added.append(points)
    return np.concatenate(added)
