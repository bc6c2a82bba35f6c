"""Effective sample size, R-hat and Monte Carlo error of arrays shaped (chain, draw, ...).

The first two are ArviZ's rank-normalised statistics (Vehtari et al. 2021). Ranks take no account of
size, so they would judge even a quantity that varies by numerical error alone. Each function for
them therefore has a `noise`: what varies by no more counts as constant, and as perfectly mixed.
"""

import math
import warnings
from collections.abc import Callable

import numpy as np

from pymc_randset.common import Array

#: Chains count as poorly mixed below this effective size, or above this R-hat.
MIN_ESS, MAX_R_HAT = 200, 1.05
#: An end of an interval is constant if it varies by less than the search that found it may miss,
#: which is this share of the mean width.
_IMPRECISE = 2e-3
#: It may also vary by this share of its size, which is rounding.
_ROUNDING = 1e-12
#: Batch means need about this many batches, over all chains, for a steady variance.
_BATCHES = 32
#: A chain is not split into batches of fewer draws than this.
_SHORTEST = 20
#: ArviZ judges no chain with fewer draws.
_FEWEST = 4


def _by_column(statistic: Callable, values: Array, noise: Array | float, constant: float) -> Array:
    """Apply one of ArviZ's statistics to each quantity.

    One that varies by no more than `noise` gets the result `constant`.
    """
    table = values.reshape(*values.shape[:2], math.prod(values.shape[2:]))
    results = np.full(table.shape[2], constant, float)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for k in np.flatnonzero(np.ptp(np.nan_to_num(table), axis=(0, 1)) > np.ravel(noise)):
            results[k] = statistic(table[..., k]) if table.shape[1] >= _FEWEST else np.nan
    return results.reshape(values.shape[2:])


def ess(values: Array, noise: Array | float = 0.0) -> Array:
    """Return the bulk ESS."""
    import arviz as az

    return _by_column(az.ess, values, noise, math.prod(values.shape[:2]))


def ess_and_r_hat(values: Array, noise: Array | float = 0.0) -> tuple[Array, Array]:
    """Return the bulk ESS and the rank R-hat."""
    import arviz as az

    def r_hat(column: Array) -> float:
        # One chain is judged by its halves.
        return az.rhat(
            column if len(column) > 1 else column[0, : column.size // 2 * 2].reshape(2, -1)
        )

    return ess(values, noise), _by_column(r_hat, values, noise, 1.0)


def worst(ess: Array, r_hat: Array) -> int:
    """Return the index of the quantity that mixed worst.

    That is the one with the greatest R-hat if any is too high, and otherwise the least ESS.
    """
    r_hat = np.nan_to_num(r_hat, nan=1.0)
    return int(r_hat.argmax() if r_hat.max() > MAX_R_HAT else np.nan_to_num(ess).argmin())


def of_bounds(bounds: Array) -> tuple[Array, Array]:
    """Return the ESS and R-hat of both ends of intervals, (chain, draw, ..., 2).

    The ends are taken to come from numerical searches, whose slight imprecision is ignored.
    """
    with np.errstate(invalid="ignore"):
        noise = _IMPRECISE * np.diff(bounds).mean((0, 1)) + _ROUNDING * np.abs(bounds).max((0, 1))
    return ess_and_r_hat(bounds, np.nan_to_num(noise, posinf=0))


def standard_error(values: Array) -> Array:
    """Return the mean's standard error from batch means, at least that of independent draws."""
    chains, draws = values.shape[:2]
    batches = max(1, min(-(-_BATCHES // chains), draws // _SHORTEST))
    means = (
        values[:, : draws // batches * batches]
        .reshape(chains * batches, -1, *values.shape[2:])
        .mean(1)
    )
    with np.errstate(invalid="ignore"):
        return np.sqrt(
            np.maximum(means.var(0) / max(len(means) - 1, 1), values.var((0, 1)) / (chains * draws))
        )
