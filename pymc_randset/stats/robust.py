"""Robust Bayes: the bounds on a posterior probability over every prior that a random set allows.

The prior that most favours an event puts each focal set's mass where the likelihood is greatest
within the event. If the focal set misses the event, it puts it where the likelihood is least
(Wasserman 1990). The sets of likelihood evidence measure both. Call one *whole* if the likelihood
cut nothing from its focal set. The upper probability is then

    P(meets the event) / (P(meets the event) + P(is whole and misses the event)),

and the lower one follows from the complement. See "Robust Bayes" in ``docs/how-to/evidence.md``.
"""

import numpy as np
import xarray as xr

from pymc_randset.common import Array, warn
from pymc_randset.numerics import mixing
from pymc_randset.numerics.arrays import counts_up_to
from pymc_randset.results.storage import WHOLE_UNKNOWN, StoredSets
from pymc_randset.stats import tails

#: A bound is poorly measured if its confidence limit lies this much further out, or if it adds
#: this many times a small probability, as it does when that rests on under about three sets.
_ROUGH = 0.1
_TIMES = 1.5


def whole_sets(stored: StoredSets, rule: str) -> Array | None:
    """Return which sets are whole, as (chain, draw), if the `rule` needs that; or refuse."""
    if not isinstance(rule, str) or rule not in ("dempster", "robust"):
        raise ValueError(f"`rule` must be 'dempster' or 'robust', not {rule!r}.")
    # With no readings nothing is cut, and the two rules agree.
    if rule == "dempster" or stored.group == "prior":
        return None
    again = "Call rs.sample_posterior_sets(idata, evidence='likelihood')"
    again += ", and then predict again." if stored.group == "predictive" else "."
    if stored.evidence != "likelihood":
        raise ValueError(
            "rule='robust' needs the sets of likelihood evidence, but these were drawn by rows. "
            + again
        )
    if "set_whole" not in stored.runs:
        raise ValueError(
            "These sets were saved by an earlier release, without what rule='robust' needs. "
            + again
        )
    if (stored.runs["set_whole"].values == WHOLE_UNKNOWN).any():
        raise ValueError(
            "rule='robust' needs one likelihood, but the noise of these readings is a random set. "
            "Give the noise a distribution whose parameters are RandomSetPriors, and fit again."
        )
    stored.require_unsliced()
    return stored.runs["set_whole"].values.reshape(stored.sets.sizes["chain"], -1) > 0


def upper_probability(meets: Array, misses_whole: Array, is_impossible: Array | bool) -> Array:
    """Return the upper probability from the two shares. If both are 0, it may be anything."""
    with np.errstate(invalid="ignore"):
        return np.where(is_impossible, 0.0, np.nan_to_num(meets / (meets + misses_whole), nan=1.0))


def shares(
    bounds: xr.DataArray, hits: Array, whole: Array, known: Array | bool
) -> tuple[Array, Array, Array]:
    """Return the lower and upper probability, their errors and their confidence limits.

    The arguments are as for `marginal.chances`, and `whole` is from `whole_sets`.
    """
    # The lower probability is 1 minus the upper one of the complement.
    meets = np.stack([~hits[..., 0], hits[..., 1]], axis=-1)
    pairs = np.stack([~meets & whole.reshape(whole.shape + (1,) * (hits.ndim - 2)), meets], axis=-1)
    share, error = tails.shares(bounds, pairs)
    is_impossible = np.asarray(known)[..., None] & (share[..., 1] == 0)
    upper = upper_probability(share[..., 1], share[..., 0], is_impossible)
    limits = tails.confidence_limits(bounds, share, error)
    limit = upper_probability(limits[..., 1], limits[..., 0], is_impossible)
    # The error of a ratio is by the delta method, and with few sets by the distance to the limit.
    counted = pairs.any(-1)
    with np.errstate(invalid="ignore"):
        error = np.nan_to_num(mixing.standard_error(meets - upper * counted) / counted.mean((0, 1)))
    error = np.where(tails.too_few(bounds, share).any(-1), (limit - upper) / 2, error)
    return np.abs([1, 0] - upper), error, np.abs([1, 0] - limit)


def cdfs(bounds: xr.DataArray, whole: Array, x: Array) -> Array:
    """Return the lower and upper cdf of a scalar at many ascending points, as (points, 2)."""
    (least, greatest), whole = bounds.values.reshape(-1, 2).T, whole.ravel()
    known = tails.decided(bounds, -np.inf, x)
    above, whole_below = len(whole) - counts_up_to(greatest, x), counts_up_to(greatest[whole], x)
    below, whole_above = counts_up_to(least, x), whole.sum() - counts_up_to(least[whole], x)
    lower = 1 - upper_probability(above, whole_below, known & (above == 0))
    return np.column_stack([lower, upper_probability(below, whole_above, known & (below == 0))])


def check(bounds: xr.DataArray, share: Array, limits: Array) -> None:
    """Warn if a bound's confidence limit is far from it, or several times as far from 0 or 1."""
    upper, gap = np.abs([1, 0] - share), np.abs(limits - share)
    if (is_rough := gap > np.minimum(_ROUGH, _TIMES * upper)).any():
        warn(
            f"Too few of the sets decide a robust bound for '{bounds.name}', so it may be too "
            f"narrow by up to {gap[is_rough].max():.2g}. Quote `.confidence_limit`, and raise "
            "`draws` for a closer limit."
        )
