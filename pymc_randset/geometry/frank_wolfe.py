"""Minimise over a level set by the conditional gradient method (Frank and Wolfe 1956).

Each step heads for the piece's lowest point under the present gradient. On a smoothly curved face
that converges in a step or two, where a method that sees only flat facets would creep.

A step is taken only if it lowers the value. The fall that the gradient promises for a whole step
(the Frank-Wolfe gap) is zero at a local minimum, so it serves as the test of convergence. A search
that stops short errs inward, and the caller hands the unsettled ones to the bundle method.
"""

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.bundle import Minima
from pymc_randset.geometry.extremes import Extremes
from pymc_randset.geometry.linear import Status

#: A search has settled when the gradient promises less than this share of the range.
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

    The results are not offered to `extremes`, and give no lower bound: their `floor` is -inf.
    """
    regions, count = extremes.regions, len(end)
    x, values = start.copy(), extremes.values(end, start[:, None])[:, 0]
    status = np.full(count, Status.UNSETTLED)
    enough = _GAIN * np.nan_to_num(extremes.spans[end], posinf=0)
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
        settled = (promise <= enough[at]) | (reached <= extremes.goal[end[at]])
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
    return Minima(x, values, status, np.full(count, -np.inf))
