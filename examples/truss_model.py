"""The truss of Hoang and Matthies (arXiv:1811.10446): finite elements, priors and readings."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_randset as rs

NODES = np.array([(4 * i, 0) for i in range(7)] + [(2 + 4 * i, 2) for i in range(6)], float)
HORIZONTALS = [(i, i + 1) for i in (*range(6), *range(7, 12))]
DIAGONALS = [(i + side, i + 7) for i in range(6) for side in (0, 1)]
# The two end nodes are pinned; every other node moves in x and y, and has a gauge.
FREE = [2 * node + axis for node in (*range(1, 6), *range(7, 13)) for axis in (0, 1)]
# The first two top nodes carry downward loads of q and 1.2 q.
LOADS = np.array([{2 * 7 + 1: -1.0, 2 * 8 + 1: -1.2}.get(k, 0.0) for k in FREE])
# Each gauge resolves one unit, so a reading is [lower, lower + 1].
LOWER = np.array([-6, -6, -7, -3, -4, -1, -7, -8, -5, -3, 0], float)


def stiffness(bars, rigidity):
    matrix = np.zeros((2 * len(NODES), 2 * len(NODES)))
    for first, second in bars:
        span = NODES[second] - NODES[first]
        length = np.linalg.norm(span)
        stretch = np.concatenate([-span, span]) / length
        at = [2 * first, 2 * first + 1, 2 * second, 2 * second + 1]
        matrix[np.ix_(at, at)] += rigidity / length * np.outer(stretch, stretch)
    return matrix[np.ix_(FREE, FREE)]


def truss(E, q):
    """Return the vertical displacements at the eleven gauges, for stiffness E and load q."""
    matrix = E * stiffness(HORIZONTALS, 23.0) + stiffness(DIAGONALS, 8.3)
    return pt.linalg.solve(matrix, q * LOADS)[1::2]


def lognormal(mean, sd):
    variance = np.log1p((sd / mean) ** 2)
    return pm.LogNormal.dist(np.log(mean) - variance / 2, np.sqrt(variance))


STIFFNESS = rs.PBox(lognormal(0.9, 0.1), lognormal(1.0, 0.11))
LOAD = rs.MassFunction([(0.77, 0.92), (0.85, 0.98), (0.96, 1.08)], [0.3, 0.3, 0.4])


def truss_model(readings=11):
    """Return the model with the first few readings."""
    with pm.Model() as model:
        E = rs.RandomSetPrior("E", STIFFNESS)
        q = rs.RandomSetPrior("q", LOAD)
        lower = LOWER[:readings]
        rs.IntervalCensored(
            "u", pm.Normal.dist(truss(E, q)[:readings], 1.0), lower=lower, upper=lower + 1
        )
    return model
