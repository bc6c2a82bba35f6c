"""Many quantiles at once, from the logit of a cdf. Each search starts from a table.

The functions are elementwise in the values and the parameters, which broadcast to the levels.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_randset.common import Array
from pymc_randset.sources.curve import invert
from pymc_randset.sources.laws import LOGISTIC

#: The steps start from a table of the first point's quantiles, at logits this far apart.
_LOGITS = np.arange(-12.0, 13, 2)
#: Newton's end at this error in the logit. Bisection takes those that need more steps than this.
_ERROR = 1e-9
_STEPS = 12
#: And it takes the counts that this many steps do not find.
_GALLOPS = 40


def _started(
    logit: Callable[..., Array], levels: Array, parameters: Sequence[Array]
) -> tuple[Array, Array, list[Array]]:
    """Return a guess, the first point's median and the parameters for each level, all flat."""
    first = [p[:1] for p in parameters]
    table = invert(lambda x: logit(x, *first), _LOGITS[:, None] + np.zeros(levels.shape[1]))
    place = np.interp(levels, _LOGITS, np.arange(len(_LOGITS)))
    below, rows = np.minimum(place.astype(int), len(_LOGITS) - 2), np.arange(levels.shape[1])
    guess = table[below, rows] + (place - below) * np.diff(table, axis=0)[below, rows]
    own = [p[0] if p.size == 1 else np.broadcast_to(p, levels.shape).ravel() for p in parameters]
    return guess.ravel(), np.broadcast_to(table[len(_LOGITS) // 2], levels.shape).ravel(), own


def invert_counts(logit: Callable[..., Array], levels: Array, parameters: Sequence[Array]) -> Array:
    """Return the least whole numbers that reach `levels`, (points, rows), by galloping search."""
    guess, _, own = _started(logit, levels, parameters)
    found, at, goal = np.empty(levels.shape), np.arange(levels.size), levels.ravel()
    x = np.rint(np.nan_to_num(guess, posinf=0, neginf=0))
    low, high = np.full(len(x), -np.inf), np.full(len(x), np.inf)
    for stride in 2.0 ** np.arange(_GALLOPS):
        reached = logit(x, *own) >= goal
        low, high = np.where(reached, low, x), np.where(reached, x, high)
        found.ravel()[at] = high
        if not len(going := np.flatnonzero(high - low > 1)):
            return found
        at, goal, low, high = (v[going] for v in (at, goal, low, high))
        own = [p if p.size == 1 else p[going] for p in own]
        x = np.where(np.isinf(low), high - stride, np.floor((low + high) / 2))
        x = np.where(np.isinf(high), low + stride, x)
    found.ravel()[at] = invert(lambda x: logit(x, *own), goal)
    return found


def invert_logits(
    logit: Callable[..., Array],
    log_density: Callable[..., Array],
    levels: Array,
    parameters: Sequence[Array],
) -> Array:
    """Return the values at which `logit` reaches `levels`, (points, rows), by Newton's method."""
    # `sound` is the last value inside the support, to retreat toward.
    x, sound, own = _started(logit, levels, parameters)
    found, at, goal = np.empty(levels.shape), np.arange(levels.size), levels.ravel()
    for _ in range(_STEPS):
        here = logit(x, *own)
        found.ravel()[at] = x
        if not len(going := np.flatnonzero(~(np.abs(here - goal) < _ERROR))):
            return found
        at, x, goal, sound, here = (v[going] for v in (at, x, goal, sound, here))
        own = [p if p.size == 1 else p[going] for p in own]
        step = (goal - here) * np.exp(sum(LOGISTIC.log_tails(here)) - log_density(x, *own))
        inside = np.isfinite(step)
        x, sound = np.where(inside, x + step, (x + sound) / 2), np.where(inside, x, sound)
    found.ravel()[at] = invert(lambda x: logit(x, *own), goal)
    return found
