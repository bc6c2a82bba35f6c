"""Climb to a peak within a box, by Newton's method with a line search."""

import numpy as np

from pymc_randset.arrays import chunks
from pymc_randset.common import Array
from pymc_randset.geometry.rounds.compass import FINE, polish
from pymc_randset.geometry.rounds.quadratic import Quadratic, solve
from pymc_randset.geometry.rounds.surface import Hills, Surface, squared

#: A climb has settled when the quadratic promises less than this, in logs. One that can gain no
#: more has settled if the promise was under the second.
_SETTLED = 1e-4
_NEARLY = 2e-3
#: A hill takes three steps or so, and a bent ridge some tens.
_STEPS = 60
#: A step whose gain differs from its promise by this share is tried at other lengths too, and the
#: curvature is found again (Shamanskii 1967).
_MISMATCH = 0.25
_LENGTHS = np.array([30, 6, 2, 0.5, 0.15, 0.03, 0.002])


def climb(surface: Surface, hills: Hills, warm: bool = False) -> None:
    """Move hills to their peaks, in place. With `warm` their precisions are about right."""
    hills.settled[:] = False
    stale = np.full(len(hills), not warm)
    at = np.flatnonzero(hills.height > -np.inf)
    for _ in range(_STEPS):
        if not len(at):
            break
        again = at[stale[at]]
        hills.precision[again] = surface.curvatures(hills[again])
        own = hills[at]
        own.slope = surface.slopes(own)
        step = solve(Quadratic(own.height, own.slope, own.shape), surface.room(own)).peak
        promise = (own.slope * step).sum(1) - squared(own.metric, step[:, None])[:, 0] / 2
        going = np.flatnonzero(promise > _SETTLED)
        x, height, as_promised = _line(surface, own[going], step[going], promise[going])
        moves = height > own.height[going] + _SETTLED * np.minimum(promise[going], 1)
        own.x[going[moves]], own.height[going[moves]] = x[moves], height[moves]
        own.settled = promise <= _NEARLY
        hills[at] = own
        at, was_stale = at[going], stale[at[going]]
        stale[at] = ~as_promised
        at = at[moves | ~was_stale]
    hills.settled[at] = False


def _line(surface: Surface, hills: Hills, step: Array, promise: Array) -> tuple[Array, ...]:
    """Return the best point along each step, its height, and whether the step kept its promise."""
    x = surface.within(hills, hills.x + step)
    height = surface.at(hills.held, x)
    as_promised = np.abs(height - hills.height - promise) <= _MISMATCH * promise
    at = np.flatnonzero(~as_promised)
    line = surface.within(hills[at], hills.x[at, None] + _LENGTHS[:, None] * step[at, None])
    heights = surface.at(hills.held[at], line)
    best = np.arange(len(at)), heights.argmax(1)
    better = heights[best] > height[at]
    x[at[better]], height[at[better]] = line[best][better], heights[best][better]
    return x, height, as_promised


def finish(surface: Surface, hills: Hills, least: float = FINE) -> None:
    """Carry climbs on without slopes, in place, down to steps of `least` deviations."""
    for part in chunks(len(hills), hills.x.shape[1] ** 2):
        own = hills[part]

        def heights(at: Array, x: Array, own: Hills = own) -> tuple[Array, Array]:
            x = surface.within(own[at], x)
            return x, surface.at(own.held[at], x)

        roots = surface.compass(own)
        own.x, own.height, own.settled = polish(heights, own.x, own.height, roots, least)
        own.slope = surface.slopes(own)
        hills[part] = own
