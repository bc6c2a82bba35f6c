"""Many quantiles at once, for distributions that have a cdf but no quantile function.

`curve.invert` solves this for any cdf, but evaluates it over 64 times. The searches here start from
a table and usually need only a few steps. What they leave unsolved goes to `curve.invert`, so a
poor start costs time but not accuracy.

In each function, ``logit(values, *parameters)`` is the logit of the cdf, and `levels`, (points,
rows), are the logits to be reached. `logit` is elementwise in the values and the parameters, which
broadcast to the levels.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_randset.common import Array
from pymc_randset.sources.curve import invert
from pymc_randset.sources.laws import LOGISTIC

#: The searches start from a table of the quantiles at these logits, under the first point's
#: parameters.
_LOGITS = np.arange(-12.0, 13, 2)
#: Newton's method ends at this error in the logit.
_ERROR = 1e-9
#: Bisection takes over after this many Newton steps.
_STEPS = 12
#: Bisection takes over after this many steps of the search for a whole number.
_GALLOPS = 40


def _started(
    logit: Callable[..., Array], levels: Array, parameters: Sequence[Array]
) -> tuple[Array, Array, list[Array]]:
    """Return a first guess, the first point's median and the parameters for each level, flat."""
    first = [p[:1] for p in parameters]
    table = invert(lambda x: logit(x, *first), _LOGITS[:, None] + np.zeros(levels.shape[1]))
    place = np.interp(levels, _LOGITS, np.arange(len(_LOGITS)))
    below, rows = np.minimum(place.astype(int), len(_LOGITS) - 2), np.arange(levels.shape[1])
    guess = table[below, rows] + (place - below) * np.diff(table, axis=0)[below, rows]
    flat_parameters = [
        p[0] if p.size == 1 else np.broadcast_to(p, levels.shape).ravel() for p in parameters
    ]
    return (
        guess.ravel(),
        np.broadcast_to(table[len(_LOGITS) // 2], levels.shape).ravel(),
        flat_parameters,
    )


def invert_counts(logit: Callable[..., Array], levels: Array, parameters: Sequence[Array]) -> Array:
    """Return the least whole numbers at which `logit` reaches `levels`, by galloping search.

    The stride doubles until the answer is bracketed, and the bracket is then halved.
    """
    guess, _, per_level = _started(logit, levels, parameters)
    quantiles, pending, goal = np.empty(levels.shape), np.arange(levels.size), levels.ravel()
    x = np.rint(np.nan_to_num(guess, posinf=0, neginf=0))
    low, high = np.full(len(x), -np.inf), np.full(len(x), np.inf)
    for stride in 2.0 ** np.arange(_GALLOPS):
        reached = logit(x, *per_level) >= goal
        low, high = np.where(reached, low, x), np.where(reached, x, high)
        quantiles.ravel()[pending] = high
        if not len(going := np.flatnonzero(high - low > 1)):
            return quantiles
        pending, goal, low, high = (v[going] for v in (pending, goal, low, high))
        per_level = [p if p.size == 1 else p[going] for p in per_level]
        x = np.where(np.isinf(low), high - stride, np.floor((low + high) / 2))
        x = np.where(np.isinf(high), low + stride, x)
    quantiles.ravel()[pending] = invert(lambda x: logit(x, *per_level), goal)
    return quantiles


def invert_logits(
    logit: Callable[..., Array],
    log_density: Callable[..., Array],
    levels: Array,
    parameters: Sequence[Array],
) -> Array:
    """Return the values at which `logit` reaches `levels`, (points, rows), by Newton's method."""
    # `last_valid` is the last value inside the support. A step that leaves the support retreats
    # halfway toward it.
    x, last_valid, per_level = _started(logit, levels, parameters)
    quantiles, pending, goal = np.empty(levels.shape), np.arange(levels.size), levels.ravel()
    for _ in range(_STEPS):
        logits = logit(x, *per_level)
        quantiles.ravel()[pending] = x
        if not len(going := np.flatnonzero(~(np.abs(logits - goal) < _ERROR))):
            return quantiles
        pending, x, goal, last_valid, logits = (
            v[going] for v in (pending, x, goal, last_valid, logits)
        )
        per_level = [p if p.size == 1 else p[going] for p in per_level]
        # The derivative of the logit is the density over the product of the two tails.
        step = (goal - logits) * np.exp(
            sum(LOGISTIC.log_tails(logits)) - log_density(x, *per_level)
        )
        inside = np.isfinite(step)
        x, last_valid = (
            np.where(inside, x + step, (x + last_valid) / 2),
            np.where(inside, x, last_valid),
        )
    quantiles.ravel()[pending] = invert(lambda x: logit(x, *per_level), goal)
    return quantiles
