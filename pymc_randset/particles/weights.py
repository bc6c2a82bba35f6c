"""Importance weights: how even they are, and how to trade them for copies of the particles."""

import numpy as np
from scipy import special, stats

from pymc_randset.common import Array

#: Beyond this Pareto k, importance sampling needs more draws than anyone has.
MAX_PARETO_K = 0.7
#: The tail that gives k is this many weights for each square root of their number.
_TAIL = 3
#: Weights that stay below this many times their mean have no tail to speak of.
_EVEN = 3.0


def effective_size(log_weights: Array) -> float:
    """Return the number of equal weights that would be as precise (Kish 1965)."""
    return float(1 / (special.softmax(log_weights) ** 2).sum())


def pareto_k(weights: Array) -> float:
    """Return the shape of a generalised Pareto law that is fitted to the largest weights.

    It shows weights whose variance is far larger than their sample says (Vehtari et al. 2024).
    """
    tail = np.sort(weights)[-int(_TAIL * np.sqrt(len(weights))) - 1 :] / weights.mean()
    excess = tail[tail > tail[0]] - tail[0]
    if tail[-1] < _EVEN or len(excess) < 2:
        return 0.0 if tail[-1] < _EVEN else np.inf
    return float(stats.genpareto.fit(excess / np.median(excess), 0.5, floc=0, scale=1)[0])


def resample(weights: Array, rng: np.random.Generator) -> Array:
    """Return which particles to keep, by systematic resampling (Kitagawa 1996).

    They come in their old order. So particles that began as the chains of ``pm.sample`` are still
    those chains, and their autocorrelation shows in the effective size of the result.
    """
    places = (np.arange(len(weights)) + rng.random()) / len(weights)
    return np.searchsorted(np.cumsum(weights)[:-1] / weights.sum(), places, side="right")
