"""Effective sample size, R-hat and Monte Carlo error of arrays shaped (chain, draw, ...)."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from pymc_randset.common import Array

#: Chains count as poor beyond these.
MIN_ESS, MAX_R_HAT = 200, 1.05
#: An end is constant if it varies by less than a search may miss, as a share of the mean width, or
#: by rounding.
_IMPRECISE = 2e-3
_ROUNDING = 1e-12
#: Batch means need about this many batches for a steady variance, each of at least this many draws.
_BATCHES = 32
_SHORTEST = 20
#: ArviZ judges no chain with fewer draws.
_FEWEST = 4


def _by_column(statistic: Callable, values: Array, noise: Array | float, constant: float) -> Array:
    """Apply one of ArviZ's statistics; what varies by no more than `noise` is a constant."""
    table = values.reshape(*values.shape[:2], math.prod(values.shape[2:]))
    found = np.full(table.shape[2], constant, float)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for k in np.flatnonzero(np.ptp(np.nan_to_num(table), axis=(0, 1)) > np.ravel(noise)):
            found[k] = statistic(table[..., k]) if table.shape[1] >= _FEWEST else np.nan
    return found.reshape(values.shape[2:])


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


def of_bounds(bounds: Array) -> tuple[Array, Array]:
    """Return the ESS and R-hat of each end, ignoring the searches' own slight imprecision."""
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
