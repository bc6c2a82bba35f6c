"""Find a local maximum of the log-likelihood in each box, by Newton's method with a line search.

The maximum gives a focal set its weight, and is what a level set's depth is measured from. Each
step maximises the local quadratic over the box. The gain that the quadratic predicts is the step's
*promise*. Curvatures are expensive, so they are reused for as long as the steps gain what they
promise (Shamanskii 1967).

A step is taken only if it raises the log-likelihood, so the value found errs low. The search is
local, and it can stall at a kink or where the likelihood drops to zero; `finish` carries on from
there without derivatives.
"""

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.level_sets.likelihood import Iterates, LogLikelihood, squared
from pymc_randset.numerics.arrays import chunks
from pymc_randset.numerics.pattern_search import FINE, pattern_search
from pymc_randset.numerics.quadratic import Quadratic, solve

#: A search ends when the quadratic promises less than this gain in log-likelihood.
_SETTLED = 1e-4
#: A search that can gain no more counts as settled if its promise was under this.
_NEARLY = 2e-3
#: The most steps. An ordinary maximum takes three or so, and a curved ridge some tens.
_STEPS = 60
#: A step whose gain differs from its promise by this share is tried at other lengths too, and the
#: curvature is computed again.
_MISMATCH = 0.25
#: Those other lengths, as multiples of the step.
_LENGTHS = np.array([30, 6, 2, 0.5, 0.15, 0.03, 0.002])


def maximise(likelihood: LogLikelihood, iterates: Iterates, warm: bool = False) -> None:
    """Move the iterates to local maxima, in place, and mark those that settled.

    With `warm`, their precisions are about right already, and are used for the first step. An
    iterate with a likelihood of zero stays where it is.
    """
    iterates.settled[:] = False
    stale = np.full(len(iterates), not warm)
    active = np.flatnonzero(iterates.value > -np.inf)
    for _ in range(_STEPS):
        if not len(active):
            break
        refresh = active[stale[active]]
        iterates.precision[refresh] = likelihood.curvatures(iterates[refresh])
        current = iterates[active]
        current.gradient = likelihood.gradients(current)
        quadratic = Quadratic(current.value, current.gradient, current.shape)
        step = solve(quadratic, likelihood.room(current)).maximum
        linear_gain = (current.gradient * step).sum(1)
        promise = linear_gain - squared(current.metric, step[:, None])[:, 0] / 2
        going = np.flatnonzero(promise > _SETTLED)
        x, value, as_promised = _line(likelihood, current[going], step[going], promise[going])
        moves = value > current.value[going] + _SETTLED * np.minimum(promise[going], 1)
        current.x[going[moves]], current.value[going[moves]] = x[moves], value[moves]
        current.settled = promise <= _NEARLY
        iterates[active] = current
        active, was_stale = active[going], stale[active[going]]
        stale[active] = ~as_promised
        # A search that did not move ends, unless it can try again with a fresh curvature.
        active = active[moves | ~was_stale]
    iterates.settled[active] = False


def _line(
    likelihood: LogLikelihood, iterates: Iterates, step: Array, promise: Array
) -> tuple[Array, ...]:
    """Return the best point along each step, its value, and whether the step kept its promise."""
    x = likelihood.within(iterates, iterates.x + step)
    value = likelihood.at(iterates.held, x)
    as_promised = np.abs(value - iterates.value - promise) <= _MISMATCH * promise
    retry = np.flatnonzero(~as_promised)
    line = likelihood.within(
        iterates[retry], iterates.x[retry, None] + _LENGTHS[:, None] * step[retry, None]
    )
    line_values = likelihood.at(iterates.held[retry], line)
    best = np.arange(len(retry)), line_values.argmax(1)
    better = line_values[best] > value[retry]
    x[retry[better]], value[retry[better]] = line[best][better], line_values[best][better]
    return x, value, as_promised


def finish(likelihood: LogLikelihood, iterates: Iterates, least: float = FINE) -> None:
    """Carry searches on by pattern search, in place, to steps of `least` standard deviations."""
    for part in chunks(len(iterates), iterates.x.shape[1] ** 2):
        batch = iterates[part]

        def evaluate(active: Array, x: Array, batch: Iterates = batch) -> tuple[Array, Array]:
            x = likelihood.within(batch[active], x)
            return x, likelihood.at(batch.held[active], x)

        roots = likelihood.search_roots(batch)
        batch.x, batch.value, batch.settled = pattern_search(
            evaluate, batch.x, batch.value, roots, least
        )
        batch.gradient = likelihood.gradients(batch)
        iterates[part] = batch
