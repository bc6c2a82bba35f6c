"""Many quantiles of a continuous distribution, by Newton's method on the logit of its cdf."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_randset.common import Array
from pymc_randset.sources.curve import invert
from pymc_randset.sources.laws import LOGISTIC

#: The steps start from a table of the first point's quantiles, at logits this far apart.
_LOGITS = np.arange(-12.0, 13, 2)
#: They end at this error in the logit. Bisection takes those that need more steps than this.
_ERROR = 1e-9
_STEPS = 12


def invert_logits(
    logit: Callable[..., Array],
    log_density: Callable[..., Array],
    levels: Array,
    parameters: Sequence[Array],
) -> Array:
    """Return the values at which `logit` reaches `levels`, (points, rows).

    Both functions are elementwise in the values and the `parameters`, which broadcast to those.
    """
    first = [p[:1] for p in parameters]
    table = invert(lambda x: logit(x, *first), _LOGITS[:, None] + np.zeros(levels.shape[1]))
    place = np.interp(levels, _LOGITS, np.arange(len(_LOGITS)))
    below, rows = np.minimum(place.astype(int), len(_LOGITS) - 2), np.arange(levels.shape[1])
    found = table[below, rows] + (place - below) * np.diff(table, axis=0)[below, rows]
    at, x, goal = np.arange(levels.size), found.ravel(), levels.ravel()
    own = [p[0] if p.size == 1 else np.broadcast_to(p, levels.shape).ravel() for p in parameters]
    # The last value inside the support, to retreat toward.
    sound = np.broadcast_to(table[len(_LOGITS) // 2], levels.shape).ravel()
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
