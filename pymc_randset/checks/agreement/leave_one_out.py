"""Leave one row out of a fit, when reweighting the cloud cannot reach the fit without it.

A gross error among a few rows inflates a fitted scale, and so hides itself. Sequential Monte
Carlo (Del Moral, Doucet and Jasra 2006) fades the row out in stages.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.samplers.particles import movable
from pymc_randset.sources.problem import Problem

_PARTICLES = 200
#: Metropolis moves after each stage, and the most stages. Stopping early only understates how
#: far out the row is.
_MOVES, _MOST_STAGES = 4, 40
#: A stage spreads the log-weights by this much. They have an exponential tail, so from 0.5 the
#: weights' variance is infinite.
_STAGE = 0.3
#: The moves are differences of two particles (ter Braak 2006), scaled by one of these.
_SCALES = (0.3, 1.0, 2.0)


def log_gain(
    problem: Problem, z: Array, log_row: Callable[[Array], Array], rng: np.random.Generator
) -> float:
    """Return the log of the mean, over the fit, of one over a row's chance."""

    def weigh(z: Array) -> Array:
        """Return the log-density of the fit, and the row's term in it."""
        terms = np.column_stack([problem.log_capacity(z), np.zeros(len(z))])
        if (allowed := terms[:, 0] > -np.inf).any():
            terms[allowed, 1] = log_row(z[allowed])
        return terms

    z = problem.nearest_allowed(z[rng.integers(len(z), size=_PARTICLES)], rng)
    moving = movable(problem, z)
    terms, faded, total = weigh(z), 0.0, 0.0
    for _ in range(_MOST_STAGES):
        step = min(1 - faded, _STAGE / max(terms[:, 1].std(), 1e-9))
        weights = -step * terms[:, 1]
        total += special.logsumexp(weights) - np.log(_PARTICLES)
        faded += step
        if faded >= 1:
            return total
        kept = rng.choice(_PARTICLES, _PARTICLES, p=special.softmax(weights))
        z, terms = z[kept], terms[kept]
        for _ in range(_MOVES):
            first, second = z[rng.integers(_PARTICLES, size=(2, _PARTICLES))]
            scale = rng.choice(_SCALES, (_PARTICLES, 1)) / np.sqrt(z.shape[1])
            proposal = z + scale * (first - second) * moving
            proposed = weigh(proposal)
            taken = np.log(rng.random(_PARTICLES)) < (proposed - terms) @ [1, -faded]
            z[taken], terms[taken] = proposal[taken], proposed[taken]
    # By Jensen's inequality the rest is at least this.
    return total - (1 - faded) * terms[:, 1].mean()
