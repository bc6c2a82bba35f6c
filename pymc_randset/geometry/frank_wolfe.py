"""Descend over a round piece by the conditional gradient method (Frank and Wolfe 1956).

Each step heads for the piece's lowest point under the present slopes. On a round face that
converges in a step or two, where a method that sees only flat facets would creep.
"""

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.bundle import Minima
from pymc_randset.geometry.extremes import Extremes
from pymc_randset.geometry.linear import Status

#: A search has settled when the slopes promise less than this share of the range.
_GAIN = 1e-3
#: One that needs more steps has a kink or an inner minimum, and is left to the bundle method.
_STEPS = 6
#: A step that gains under this share of its promise is tried at these shares of its length.
_GOOD = 0.5
_SHARES = np.array([0.6, 0.3, 0.1])


def frank_wolfe(found: Extremes, end: Array, start: Array) -> Minima:
    regions, count = found.regions, len(end)
    x, values = start.copy(), found.values(end, start[:, None])[:, 0]
    status = np.full(count, Status.UNSETTLED)
    enough = _GAIN * np.nan_to_num(found.spans[end], posinf=0)
    at = np.arange(count)
    for _ in range(_STEPS):
        if not len(at):
            break
        piece = found.piece(end[at])
        gradients = np.nan_to_num(found.plane(end[at], x[at], exact=False)[1], posinf=0, neginf=0)
        far = regions.lowest(piece, gradients[:, None])[:, 0]
        far = np.where(np.isnan(far), x[at], far)
        promise = (gradients * (x[at] - far) / regions.unit(piece)).sum(1)
        reached = found.values(end[at], far[:, None])[:, 0]
        settled = (promise <= enough[at]) | (reached <= found.goal[end[at]])
        if len(poor := np.flatnonzero(~settled & ~(values[at] - reached > _GOOD * promise))):
            here = x[at[poor]]
            line = here[:, None] + _SHARES[:, None] * (far[poor] - here)[:, None]
            line = regions.members_or(piece[poor], line, here)
            heights = found.values(end[at[poor]], line)
            best = np.arange(len(poor)), heights.argmin(1)
            better = heights[best] < reached[poor]
            far[poor[better]], reached[poor[better]] = line[best][better], heights[best][better]
        moves = reached < values[at]
        x[at[moves]], values[at[moves]] = far[moves], reached[moves]
        status[at[settled]] = Status.SETTLED
        at = at[moves & ~settled]
    return Minima(x, values, status, np.full(count, -np.inf))
