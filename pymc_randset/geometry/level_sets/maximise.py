"""Climb to a peak within a box, by Newton's method with a line search."""

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.level_sets.likelihood import Iterates, LogLikelihood, squared
from pymc_randset.numerics.arrays import chunks
from pymc_randset.numerics.pattern_search import FINE, polish
from pymc_randset.numerics.quadratic import Quadratic, solve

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


def maximise(likelihood: LogLikelihood, iterates: Iterates, warm: bool = False) -> None:
    """Move hills to their peaks, in place. With `warm` their precisions are about right."""
    iterates.settled[:] = False
    stale = np.full(len(iterates), not warm)
    at = np.flatnonzero(iterates.height > -np.inf)
    for _ in range(_STEPS):
        if not len(at):
            break
        again = at[stale[at]]
        iterates.precision[again] = likelihood.curvatures(iterates[again])
        own = iterates[at]
        own.gradient = likelihood.gradients(own)
        step = solve(Quadratic(own.height, own.gradient, own.shape), likelihood.room(own)).peak
        promise = (own.gradient * step).sum(1) - squared(own.metric, step[:, None])[:, 0] / 2
        going = np.flatnonzero(promise > _SETTLED)
        x, height, as_promised = _line(likelihood, own[going], step[going], promise[going])
        moves = height > own.height[going] + _SETTLED * np.minimum(promise[going], 1)
        own.x[going[moves]], own.height[going[moves]] = x[moves], height[moves]
        own.settled = promise <= _NEARLY
        iterates[at] = own
        at, was_stale = at[going], stale[at[going]]
        stale[at] = ~as_promised
        at = at[moves | ~was_stale]
    iterates.settled[at] = False


def _line(
    likelihood: LogLikelihood, iterates: Iterates, step: Array, promise: Array
) -> tuple[Array, ...]:
    """Return the best point along each step, its height, and whether the step kept its promise."""
    x = likelihood.within(iterates, iterates.x + step)
    height = likelihood.at(iterates.held, x)
    as_promised = np.abs(height - iterates.height - promise) <= _MISMATCH * promise
    at = np.flatnonzero(~as_promised)
    line = likelihood.within(
        iterates[at], iterates.x[at, None] + _LENGTHS[:, None] * step[at, None]
    )
    heights = likelihood.at(iterates.held[at], line)
    best = np.arange(len(at)), heights.argmax(1)
    better = heights[best] > height[at]
    x[at[better]], height[at[better]] = line[best][better], heights[best][better]
    return x, height, as_promised


def finish(likelihood: LogLikelihood, iterates: Iterates, least: float = FINE) -> None:
    """Carry climbs on without slopes, in place, down to steps of `least` deviations."""
    for part in chunks(len(iterates), iterates.x.shape[1] ** 2):
        own = iterates[part]

        def heights(at: Array, x: Array, own: Iterates = own) -> tuple[Array, Array]:
            x = likelihood.within(own[at], x)
            return x, likelihood.at(own.held[at], x)

        roots = likelihood.compass(own)
        own.x, own.height, own.settled = polish(heights, own.x, own.height, roots, least)
        own.gradient = likelihood.gradients(own)
        iterates[part] = own
