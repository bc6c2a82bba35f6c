"""The probability that a multivariate normal lies in a rectangle, by expectation propagation.

Each coordinate's interval is replaced by a *site*: a reading of it with normal noise. In turn, each
site is set so that it gives that coordinate the same mean and variance as its interval does, given
all the other sites (Cunningham, Hennig and Lacoste-Julien 2011). The result is smooth in the mean
and the covariance, and its gradient comes for free. It is exact for independent coordinates and in
the limit of narrow intervals. A coordinate whose two ends are equal contributes a density.

The sites enter through the inverse of the covariance plus their variances, as in the regression of
a Gaussian process. That stays accurate whether a site's variance is 0 or huge.
"""

import math

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.numerics.jit import compiled

#: A site's variance is at most this, in units of its coordinate's. It then has no effect.
_WIDEST = 1e6
#: The sweeps end when no site changes by more than this, or after so many. The error of the
#: probability is of the order of the square of that change.
_SETTLED = 1e-5
_MOST_SWEEPS = 100
#: Below this width, times the slope of the log-density, an interval's moments come from a series.
_NARROW = 1e-2
#: Beyond this many deviations, Mills' ratio comes from this many terms of its continued fraction.
_FAR, _TERMS = 5.0, 30
#: Higher moments come from this many nodes, which reach until twice the log-density has fallen so.
_NODES, _DEPTH = 200, 30.0
_LOG_ROOT = math.log(2 * math.pi) / 2


@compiled
def _mills(x: float) -> float:
    """Return the normal tail beyond ``x >= 0`` over the density there."""
    if x < _FAR:
        return math.erfc(x / math.sqrt(2)) / 2 * math.exp(x * x / 2 + _LOG_ROOT)
    fraction = x
    for k in range(_TERMS, 0, -1):
        fraction = x + k / fraction
    return 1 / fraction


@compiled
def _truncated(low: float, high: float) -> tuple[float, float, float]:
    """Return the log-probability, mean and variance of a standard normal within an interval."""
    sign = 1.0
    if high < -low:
        low, high, sign = -high, -low, -1.0
    width, middle = high - low, low / 2 + high / 2
    if width * max(middle, 1.0) < _NARROW:
        log_mass = -(middle**2) / 2 - _LOG_ROOT + (middle**2 - 1) * width**2 / 24
        log_mass += math.log(width) if width > 0 else 0.0
        return log_mass, sign * middle * (1 - width**2 / 12), width**2 / 12
    # The densities at the two ends, over the probability.
    if low < 0:
        log_mass = math.log((math.erf(high / math.sqrt(2)) - math.erf(low / math.sqrt(2))) / 2)
        at_low = math.exp(-(low**2) / 2 - _LOG_ROOT - log_mass)
        at_high = math.exp(-(high**2) / 2 - _LOG_ROOT - log_mass)
    else:
        ratio = math.exp(-width * middle)
        at_low = 1 / (_mills(low) - ratio * _mills(high))
        at_high, log_mass = at_low * ratio, -(low**2) / 2 - _LOG_ROOT - math.log(at_low)
    mean = at_low - at_high
    square = 1 + (low * at_low if at_low else 0.0) - (high * at_high if at_high else 0.0)
    return log_mass, sign * mean, min(max(square - mean**2, 0.0), 1.0)


@compiled
def _inverted(correlation: Array, noises: Array, inverse: Array) -> float:
    """Write the inverse of the correlation plus the sites' variances, by Gauss-Jordan elimination.

    It returns the log-determinant of that sum, which is NaN unless it is positive definite.
    """
    size, log_determinant = len(noises), 0.0
    inverse[:] = correlation
    for k in range(size):
        inverse[k, k] += noises[k]
    for k in range(size):
        pivot = inverse[k, k]
        if not pivot > 0:
            return np.nan
        log_determinant += math.log(pivot)
        inverse[k, k] = 1.0
        row = inverse[k] / pivot
        for i in range(size):
            factor, own = inverse[i, k], inverse[i]
            own[k] = 0.0
            for j in range(size):
                own[j] -= factor * row[j]
        inverse[k] = row
    return log_determinant


@compiled
def _sweep(
    low: Array, high: Array, values: Array, noises: Array, inverse: Array, slopes: Array
) -> float:
    """Set each site in turn, keep `inverse` and `slopes` up to date, and return the most change."""
    change = 0.0
    for k in range(len(low)):
        # The law of this coordinate given the other sites is that of leaving one reading out.
        old = inverse[k, k]
        mean, variance = values[k] - slopes[k] / old, 1 / old - noises[k]
        sd = math.sqrt(variance)
        _, shift, left = _truncated((low[k] - mean) / sd, (high[k] - mean) / sd)
        slope, new = shift / sd, max((1 - left) / variance, 1 / _WIDEST)
        own_change = max(abs(slope - slopes[k]) * sd, abs(new - old) * variance)
        change = max(change, own_change)
        if own_change > _SETTLED:
            values[k], noises[k] = mean + slope / new, max(1 / new - variance, 0.0)
            column = inverse[k] / old
            slopes += (slope - slopes[k]) * column
            for i in range(len(low)):
                factor, own = (new - old) * column[i], inverse[i]
                for j in range(len(low)):
                    own[j] += factor * column[j]
    return change


@compiled
def _sites(
    correlation: Array, low: Array, high: Array, inverse: Array, slopes: Array
) -> tuple[Array, Array]:
    """Return the sites' values and variances once they have settled, for unit variances."""
    is_finite = np.isfinite(high - low)
    values = np.where(is_finite, low / 2 + high / 2, 0.0)
    noises = np.where(is_finite, np.minimum((high - low) ** 2 / 12, _WIDEST), _WIDEST)
    if np.isnan(_inverted(correlation, noises, inverse)):
        return values, noises + np.nan
    slopes[:] = (inverse * values).sum(1)
    for _ in range(_MOST_SWEEPS):
        if not _sweep(low, high, values, noises, inverse, slopes) > _SETTLED:
            break
    return values, noises


@compiled
def _standard(correlation: Array, low: Array, high: Array, inverse: Array, slopes: Array) -> float:
    """Return the log-probability for unit variances and a mean of 0, and write its derivatives."""
    values, noises = _sites(correlation, low, high, inverse, slopes)
    # A fresh inverse is free of the rounding that the updates have gathered.
    total = -_inverted(correlation, noises, inverse) / 2
    slopes[:] = (inverse * values).sum(1)
    for k in range(len(low)):
        precision = inverse[k, k]
        mean, sd = values[k] - slopes[k] / precision, math.sqrt(1 / precision - noises[k])
        total += _truncated((low[k] - mean) / sd, (high[k] - mean) / sd)[0]
        total += (slopes[k] ** 2 / precision - values[k] * slopes[k] - math.log(precision)) / 2
        total -= math.log(sd) if low[k] == high[k] else 0.0
    return total


@compiled
def log_rectangles(mean: Array, covariance: Array, lower: Array, upper: Array) -> Array:
    """Return the log-probabilities of some rectangles; -inf for a matrix that is no covariance.

    The means and ends are (rectangles, coordinates). There is one covariance, or one for each.
    """
    size = mean.shape[1]
    return _rectangles(mean, covariance, lower, upper, np.empty((1, size, size)))[0]


@compiled
def rectangle_derivatives(mean: Array, covariance: Array, lower: Array, upper: Array) -> Array:
    """Return the derivatives of `log_rectangles` by the mean: (rectangles, 1 + size, size).

    The gradient comes first, and then the rows of minus the Hessian.
    """
    count, size = mean.shape
    inverses = np.empty((count, size, size))
    slopes = _rectangles(mean, covariance, lower, upper, inverses)[1]
    return np.concatenate((slopes.reshape(count, 1, size), inverses), axis=1)


@compiled
def _rectangles(
    mean: Array, covariance: Array, lower: Array, upper: Array, inverses: Array
) -> tuple[Array, Array]:
    """Return the log-probabilities and their gradients, and write minus their Hessians."""
    logs, slopes = np.empty(len(mean)), np.zeros(mean.shape)
    for k in range(len(mean)):
        own, inverse = covariance[k % len(covariance)], inverses[k % len(inverses)]
        sd = np.sqrt(np.diag(own))
        scales = np.outer(sd, sd)
        low, high = (lower[k] - mean[k]) / sd, (upper[k] - mean[k]) / sd
        logs[k] = _standard(own / scales, low, high, inverse, slopes[k])
        logs[k] -= np.log(sd[low == high]).sum()
        if not np.isfinite(logs[k]):
            logs[k] = -np.inf
        slopes[k] /= sd
        inverse /= scales
    return logs, slopes


def likely_error(covariance: Array, lower: Array, upper: Array) -> float:
    """Return about by how much the log-probability of one rectangle around a mean of 0 is too low.

    This is the leading term of the correction of Opper, Paquet and Winther (2013). It is large if
    many rows have skewed laws, as one-sided ones do, and are still strongly correlated given all.
    """
    sd = np.sqrt(np.diag(covariance))
    correlation, low, high = covariance / np.outer(sd, sd), lower / sd, upper / sd
    inverse, slopes = np.empty(correlation.shape), np.empty(len(sd))
    values, noises = _sites(correlation, low, high, inverse, slopes)
    precisions = np.diag(inverse)
    means, spreads = values - slopes / precisions, np.sqrt(1 / precisions - noises)
    # The moments of each row within its interval, by the midpoint rule over where its mass lies.
    low, high = (low - means) / spreads, (high - means) / spreads
    peak = np.clip(0, low, high)
    reach = np.sqrt(peak**2 + _DEPTH) - np.abs(peak)
    low, high = np.maximum(low, peak - reach), np.minimum(high, peak + reach)
    shares = (np.arange(_NODES)[:, None] + 1 / 2) / _NODES
    weights = special.softmax(-((low + shares * (high - low)) ** 2) / 2, axis=0)
    offsets = shares - (weights * shares).sum(0)
    second, third, fourth = ((weights * offsets**power).sum(0) for power in (2, 3, 4))
    skews, kurtoses = third / second**1.5, fourth / second**2 - 3
    scales = noises / np.maximum(np.sqrt(second) * (high - low) * spreads, _NARROW**3)
    left = np.triu(-inverse * np.outer(scales, scales), 1).clip(-1, 1)
    return float(skews @ left**3 @ skews / 6 + kurtoses @ left**4 @ kurtoses / 24)
