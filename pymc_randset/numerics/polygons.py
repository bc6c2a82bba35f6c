"""The convex hulls of many small sets of points in a plane, all at once.

This is Quickhull (Barber et al. 1996): start from the extremes along the axes, and give each edge
the point furthest beyond it until there is none. Each facet is finally moved out to its furthest
point, so the polygon holds all the points even where an edge was left within the tolerance.
"""

import numpy as np

from pymc_randset.common import Array


def polygon_facets(points: Array) -> tuple[Array, Array]:
    """Return the facets of the hulls of `points`, (hulls, places, 2).

    A hull is where ``normals @ (x - first) >= offsets``, with `first` its first point. The normals
    are (hulls, facets, 2) and the offsets (hulls, facets). A hull with fewer facets is padded with
    zeros.
    """
    width = np.ptp(points, axis=1, keepdims=True)
    unit = np.where(width > 0, width, 1.0)
    y = (points - points[:, :1]) / unit
    # The indices of the corners found so far, anticlockwise.
    ring = np.column_stack([y.argmax(1), y.argmin(1)])
    for _ in range(points.shape[1]):
        corners = np.take_along_axis(y, ring[..., None], axis=1)
        normals = (np.roll(corners, -1, axis=1) - corners) @ np.array([[0, 1], [-1, 0]])
        projections = normals @ y.transpose(0, 2, 1)
        beyond = projections.min(-1) < (normals * corners).sum(-1) - np.sqrt(np.finfo(float).eps)
        if not beyond.any():
            break
        # Insert a point after each corner: the new one, or else a repeat. Then drop the repeats,
        # and pad each ring to the longest with its last corner.
        ring = np.stack([ring, np.where(beyond, projections.argmin(-1), ring)], -1).reshape(
            len(y), -1
        )
        repeats = ring == np.roll(ring, 1, axis=1)
        repeats[:, 0] = False
        counts = (~repeats).sum(1, keepdims=True)
        order = np.argsort(repeats, axis=1, kind="stable")
        places = np.take_along_axis(order, np.minimum(np.arange(counts.max()), counts - 1), axis=1)
        ring = np.take_along_axis(ring, places, axis=1)
    return normals / unit, projections.min(-1)
