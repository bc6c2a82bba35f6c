"""Minimise over a level set by the conditional gradient method (Frank and Wolfe 1956).

Each step heads for the piece's lowest point under the present gradient. On a smoothly curved face
that converges in a step or two, where a method that sees only flat facets would creep.

A step is taken only if it lowers the value. The fall that the gradient promises for a whole step
(the Frank-Wolfe gap) is zero at a local minimum, so it serves as the test of convergence. It also
gives the floor, which for a convex function is a bound. The caller hands the searches that do not
settle to the bundle method.
"""

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.bundle import Minima
from pymc_randset.geometry.extremes import Extremes
from pymc_randset.geometry.linear import Status

#: A search has settled when the gradient promises less than this share of the range, or of the
#: value itself if that is smaller.
_GAIN = 1e-3
#: The most steps. A search that needs more has a kink or an interior minimum, and is left to the
#: bundle method.
_STEPS = 6
#: A whole step is good if it gains over this share of its promise.
_GOOD = 0.5
#: Any other is also tried at these shares of its length.
_SHARES = np.array([0.6, 0.3, 0.1])


def frank_wolfe(extremes: Extremes, end: Array, start: Array) -> Minima:
    """Minimise each end's signed value from its own `start`, (ends, d).

    The results are not offered to `extremes`, and each `floor` is what the last gradient promised.
    """
    regions, count = extremes.regions, len(end)
    x, values = start.copy(), extremes.values(end, start[:, None])[:, 0]
    status = np.full(count, Status.UNSETTLED)
    spans, floor = np.nan_to_num(extremes.spans[end], posinf=0), values.copy()
    at = np.arange(count)
    for _ in range(_STEPS):
        if not len(at):
            break
        piece = extremes.piece(end[at])
        gradients = extremes.plane(end[at], x[at], exact=False)[1]
        gradients = np.nan_to_num(gradients, posinf=0, neginf=0)
        far = regions.lowest(piece, gradients[:, None])[:, 0]
        far = np.where(np.isnan(far), x[at], far)
        promise = (gradients * (x[at] - far) / regions.unit(piece)).sum(1)
        reached = extremes.values(end[at], far[:, None])[:, 0]
        enough = _GAIN * np.minimum(spans[at], np.abs(values[at]))
        floor[at] = values[at] - np.minimum(promise, enough)
        settled = (promise <= enough) | (reached <= extremes.goal[end[at]])
        # A step that falls well short of its promise may have passed the minimum, so it backtracks.
        if len(poor := np.flatnonzero(~settled & ~(values[at] - reached > _GOOD * promise))):
            here = x[at[poor]]
            line = here[:, None] + _SHARES[:, None] * (far[poor] - here)[:, None]
            line = regions.members_or(piece[poor], line, here)
            on_line = extremes.values(end[at[poor]], line)
            best = np.arange(len(poor)), on_line.argmin(1)
            better = on_line[best] < reached[poor]
            far[poor[better]], reached[poor[better]] = line[best][better], on_line[best][better]
        moves = reached < values[at]
        x[at[moves]], values[at[moves]] = far[moves], reached[moves]
        status[at[settled]] = Status.SETTLED
        at = at[moves & ~settled]
    return Minima(x, values, status, floor)
