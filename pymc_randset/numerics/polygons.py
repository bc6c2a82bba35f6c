"""The convex hulls of points in a plane."""

import numpy as np

from pymc_randset.common import Array


def polygon_facets(points: Array) -> tuple[Array, Array]:
    """Return the facets of the hulls of (pieces, places, 2), about each piece's first point.

    This is Quickhull (Barber et al. 1996): each edge gains the point furthest beyond it.
    """
    width = np.ptp(points, axis=1, keepdims=True)
    unit = np.where(width > 0, width, 1.0)
    y = (points - points[:, :1]) / unit
    ring = np.column_stack([y.argmax(1), y.argmin(1)])
    for _ in range(points.shape[1]):
        corners = np.take_along_axis(y, ring[..., None], axis=1)
        normals = (np.roll(corners, -1, axis=1) - corners) @ np.array([[0, 1], [-1, 0]])
        heights = normals @ y.transpose(0, 2, 1)
        beyond = heights.min(-1) < (normals * corners).sum(-1) - np.sqrt(np.finfo(float).eps)
        if not beyond.any():
            break
        ring = np.stack([ring, np.where(beyond, heights.argmin(-1), ring)], -1).reshape(len(y), -1)
        repeats = ring == np.roll(ring, 1, axis=1)
        repeats[:, 0] = False
        counts = (~repeats).sum(1, keepdims=True)
        order = np.argsort(repeats, axis=1, kind="stable")
        places = np.take_along_axis(order, np.minimum(np.arange(counts.max()), counts - 1), axis=1)
        ring = np.take_along_axis(ring, places, axis=1)
    return normals / unit, heights.min(-1)
