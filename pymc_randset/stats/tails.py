"""Monte Carlo errors of beliefs and plausibilities, and how far into a tail the sets can see.

Beyond the last few drawn sets a tail looks empty, and its Monte Carlo error looks small. A safety
case must not take that for a probability of 0. So a share that rests on fewer than `FEWEST`
effective sets gets a floor under its error, and each answer that reaches so far warns. There are
two exceptions: the variable is known to have no values there, or the draws have surely shown every
set that there is.

Confidence limits are those of Clopper and Pearson (1934), with an effective number of sets in place
of the number of trials, since the sets of a chain are correlated.

Throughout, `bounds` is a variable's stored bounds, (chain, draw, ..., bound). Its attributes give
the chains' least effective size (``min_ess``), the values that the priors allow (``limits``) and
the chance of its rarest set (``rarest``). They are ``coarse`` if the sets are lists of pilot draws.
Then an empty tail may only lack points, which no number of sets would mend, so no limit holds.
"""

import math
from itertools import product

import numpy as np
import xarray as xr
from scipy import special

from pymc_randset.common import Array, warn
from pymc_randset.inputs.labels import stored_element_name
from pymc_randset.numerics import mixing

#: A tail is resolved if this many effective sets lie in it. By the rule of three, a tail that
#: should hold that many is found empty once in twenty runs.
FEWEST = 3
#: The level of the one-sided confidence limits, which is also that of the rule of three.
_CONFIDENCE = 0.95
#: A prior set that should be drawn this often is missed once in 5e8 runs. If even the rarest is,
#: the draws have shown every set that there is.
_SURELY_SEEN = 20
#: A mean is doubted if fewer sets than this carry it, unless it is of chances below the second.
_FEWEST_TERMS = 10
_NEGLIGIBLE = 1e-15
#: Their standard error must also exceed this share of the mean of the absolute values.
_OF_MEAN = 0.05


def _count(bounds: xr.DataArray) -> int:
    return bounds.sizes["chain"] * bounds.sizes["draw"]


def _effective(bounds: xr.DataArray) -> float:
    """Return the effective number of sets, which is at least 1 and at most their count."""
    return max(min(_count(bounds), bounds.attrs.get("min_ess", np.inf)), 1)


def _limits(bounds: xr.DataArray) -> Array:
    return np.asarray(bounds.attrs.get("limits", [-np.inf, np.inf]))


def too_few(bounds: xr.DataArray, share: Array) -> Array:
    """Whether a share of the sets is too small to measure, and unseen sets may add to it."""
    all_seen = bounds.attrs.get("rarest", 0.0) * _count(bounds) >= _SURELY_SEEN
    return (share * _effective(bounds) < FEWEST) & (not all_seen)


def shares(bounds: xr.DataArray, hits: Array, known: Array | bool = False) -> tuple[Array, Array]:
    """Return the share of the sets in which `hits`, (chain, draw, ...), are true, and its error.

    With very few hits or misses the usual error is near 0, so it is raised to that of a Poisson
    count with one more. That is skipped where the share is `known` without sampling.
    """
    share, size = hits.mean((0, 1)), _effective(bounds)
    rare = np.minimum(share, 1 - share)
    floor = np.where(too_few(bounds, rare) & ~np.asarray(known), np.sqrt(rare * size + 1) / size, 0)
    return share, np.maximum(mixing.standard_error(hits), floor)


def decided(bounds: xr.DataArray, low: Array | float, high: Array | float) -> Array:
    """Return whether the event ``low <= x <= high`` holds all of a variable's values, or none."""
    least, greatest = _limits(bounds)
    return ((low <= least) & (high >= greatest)) | (low > greatest) | (high < least)


def confidence_limits(bounds: xr.DataArray, share: Array, error: Array) -> Array:
    """Return Clopper-Pearson limits below each belief and above each plausibility.

    `share` and `error` have the belief and the plausibility along their last axis, as has the
    result.
    """
    with np.errstate(all="ignore"):
        # The number of trials is that which would give a binomial share this error. With too few
        # hits to measure the error, the chains' least effective size stands in.
        measured = (error > 0) & ~too_few(bounds, np.minimum(share, 1 - share))
        size = np.where(measured, share * (1 - share) / error**2, _effective(bounds))
        hits, misses = size * share, size * (1 - share)
        below = np.where(share > 0, special.betaincinv(hits, misses + 1, 1 - _CONFIDENCE), 0.0)
        above = np.where(share < 1, special.betaincinv(hits + 1, misses, _CONFIDENCE), 1.0)
    if bounds.attrs.get("coarse"):
        above = np.where(too_few(bounds, share), 1.0, above)
        below = np.where(too_few(bounds, 1 - share), 0.0, below)
    return np.stack([below[..., 0], above[..., 1]], axis=-1)


def check_chances(
    bounds: xr.DataArray, share: Array, error: Array, known: Array | bool, remedy: str
) -> None:
    """Warn where a plausibility is too near 0, or a belief too near 1, for the draws to tell."""
    limits, count = confidence_limits(bounds, share, error), _count(bounds)
    for rare, limit, what, claim in (
        (share[..., 1], limits[..., 1], "the event", "its plausibility"),
        (1 - share[..., 0], 1 - limits[..., 0], "outside the event", "1 minus its belief"),
    ):
        if (unseen := too_few(bounds, rare) & ~np.asarray(known)).any():
            hits = round(float(rare[unseen].min()) * count)
            # The variable's own axes come last. An event in several variables has none to name.
            place = int(np.where(unseen, rare, np.inf).argmin()) % math.prod(bounds.shape[2:-1])
            whose = "" if bounds.name == "event" else f" for '{stored_element_name(bounds, place)}'"
            verdict = (
                "the sets of method='discrete' are lists of draws of pm.sample, which may just "
                "have missed it, so no confidence limit holds. Use method='vertex' if you can."
                if bounds.attrs.get("coarse")
                else f"with {_CONFIDENCE:.0%} confidence that is below {limit[unseen].max():.2g}. "
                + remedy
            )
            warn(
                f"{f'Only {hits}' if hits else 'None'} of the {count:,} sets reached {what}, too "
                f"few to measure {claim}{whose}: {verdict} To measure it, use "
                "rs.rare_event_probability."
            )


def unresolved(bounds: xr.DataArray, level: float) -> Array:
    """Return, for each component, whether a quantile lies beyond what the draws can resolve."""
    end = int(level > 0.5)
    # Where enough sets end on the very limit of the variable's values, nothing is beyond them.
    pinned = ~too_few(bounds, (bounds.values[..., end] == _limits(bounds)[end]).mean((0, 1)))
    return too_few(bounds, np.array(min(level, 1 - level))) & ~pinned


def warn_of_quantile(bounds: xr.DataArray, level: float, argument: str) -> None:
    """Warn that a quantile is too extreme, and say how many draws would resolve it."""
    tail = min(level, 1 - level)
    remedy = (
        f"Raise `draws` to about {FEWEST / tail * _count(bounds) / _effective(bounds):,.0f}, or ask"
        if tail
        else "Ask"
    )
    warn(
        f"`{argument}` asks for a tail of {tail:.2g} of '{bounds.name}', but {_count(bounds):,} "
        f"sets resolve no tail below {FEWEST / _effective(bounds):.2g}, so the bounds there may be "
        f"far too narrow. {remedy} for a less extreme level. For the chance of passing a given "
        "value, use rs.rare_event_probability."
    )


def check_interval(components: list[xr.DataArray], prob: float) -> None:
    """Warn once if a central interval of some component reaches too far into its tails."""
    for bounds in components:
        for level in ((1 - prob) / 2, (1 + prob) / 2):
            if unresolved(bounds, level).any():
                return warn_of_quantile(bounds, level, "prob")


def _terms(values: Array) -> float:
    """Return the effective number of the terms of a sum that has no negative one (Kish 1965)."""
    return float(values.sum() ** 2 / (values**2).sum())


def check_means(ends: dict[str, Array], are_chances: bool = False) -> None:
    """Warn once if a mean bound rests on a few far sets. Each of `ends` is (chain, draw, bound).

    Most samples from a heavy tail miss its largest values, so that both the mean and its error come
    out too small. Failure probabilities always have a long tail, and are judged more leniently.
    """
    for (label, both), end in product(ends.items(), (1,) if are_chances else (0, 1)):
        values = (2 * end - 1) * both[..., end].ravel()
        if not np.isfinite(values).all():
            continue
        outward = values - (0 if are_chances else np.median(values))
        if (furthest := outward.max()) <= (_NEGLIGIBLE if are_chances else 0):
            continue
        outward, fewest = (
            outward.clip(0) / furthest,
            min(_FEWEST_TERMS, len(values) / _FEWEST_TERMS),
        )
        size = _terms(outward if are_chances else outward**2)
        # A few far sets matter only if they move the mean by a good share of its size.
        matters = furthest * np.linalg.norm(outward) > _OF_MEAN * np.abs(values).sum()
        if size < fewest and matters:
            bound = "The plausibility from rs.rare_event_probability is a bound on that mean."
            return warn(
                f"The {('lower', 'upper')[end]} mean of '{label}' rests on about {size:.0f} of the "
                f"{len(values):,} sets, so it may lie far inside the true bound, and its error "
                f"be too small. Raise `draws`, or quote a quantile.{f' {bound}' * are_chances}"
            )
