"""Search a sample of the pieces far more thoroughly, and mend the others by what that finds.

A multistart search judges itself by whether its starts agree. But they may agree on a wrong peak:
one with a wide basin, or one of very many that are equally high. The pieces of one result are
alike, so they then all go wrong together. A thorough search of a few of them shows that at little
cost, and the places and directions that it finds lead to the better peak in the rest.

The thorough search descends from the best of many scattered members, from the best that is far from
the known optimum, and from the one that stands out most from a plane. It then sweeps that optimum
finely along each axis. In many dimensions, where scattered members show little, it also breeds
gradients (`evolution`). The scheme is the package's own: see "Many peaks" in
docs/explanation/ranges.md.
"""

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.evolution import evolved, first_directions
from pymc_randset.geometry.extremes import SIGNS, Extremes
from pymc_randset.geometry.regions import Curved, Regions
from pymc_randset.geometry.search import AGREE, FEW_CORNERS, descend, economy, sweep
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.numerics.halton import halton_points, in_box

#: An audit samples one in this many pieces, within these limits.
_ONE_IN = 16
_FEWEST, _MOST = 3, 20
#: It scatters this many points over each. Those that miss the piece are moved to its boundary.
_SCATTERED = 400
#: A point is far from another if it differs by this share of the piece's width in some coordinate.
_FAR = 0.15
#: It descends from this many of them at random, too.
_AT_RANDOM = 2
#: It sweeps each axis with this many points, up to this many times.
_SWEPT = 64
_SWEEPS = 3
#: It breeds directions for up to this many ends, for this many generations.
_MOST_BRED = 40
_GENERATIONS = 8
#: The other ends then breed for this many, from up to this many of the directions that it found.
_SHARED_GENERATIONS = 2
_SHARED_DIRECTIONS = 24
#: They also try the optima of up to this many of the sampled pieces.
_SHARED_PLACES = 4
#: Unless the audit did better, only a place within this share of the range is worth a descent.
_PROMISING = 0.1
#: An end is in doubt if the last of this many audits still finds better values.
_AUDITS = 3


def audit(extremes: Extremes, end: Array) -> Array:
    """Audit some ends that have been searched, and return which of them are in doubt.

    The ends of one value and side form a group. A group that is beaten in the sample is searched
    again in every piece, and then audited on a fresh sample. It is in doubt if it is beaten every
    time.
    """
    group, is_suspect = end % (2 * extremes.size), np.ones(len(end), bool)
    for number in range(_AUDITS):
        is_suspect &= extremes.least[end] > extremes.goal[end]
        if not is_suspect.any():
            break
        rng = np.random.default_rng(number)
        sample = _sample(extremes, end[is_suspect], rng)
        before = extremes.least[sample]
        _from_scattered(extremes, sample, rng)
        _by_sweeps(extremes, sample, rng)
        bred, directions = _by_breeding(extremes, sample, rng)
        gains = (before - extremes.least[sample]) / _usual_spans(extremes)[sample]
        beaten = sample[np.argsort(-gains, kind="stable")][: (gains > AGREE).sum()]
        # A sample may hold none of the pieces that went wrong, but still shows them where to look.
        if not number:
            served = is_suspect & np.isin(group, sample % (2 * extremes.size))
            others = np.setdiff1d(end[served], sample)
            _share_places(extremes, others, rng.permutation(sample), _PROMISING)
        is_suspect &= np.isin(group, beaten % (2 * extremes.size))
        if is_suspect.any():
            _share_places(extremes, end[is_suspect], beaten, np.inf)
            _share_directions(extremes, end[is_suspect], bred, directions, rng)
    return is_suspect & (extremes.least[end] > extremes.goal[end])


def _usual_spans(extremes: Extremes) -> Array:
    """Return each end's range, or the mean of its value's ranges if that is wider.

    On a piece that is all but a point, the tolerance of membership alone exceeds its own range.
    """
    spans = extremes.spans.reshape(-1, 2 * extremes.size)
    return np.maximum(spans, np.nan_to_num(spans, posinf=0).mean(0)).ravel()


def _sample(extremes: Extremes, end: Array, rng: np.random.Generator) -> Array:
    """Return the ends of a sample of the pieces, spread from the widest ranges to the narrowest."""
    piece = extremes.piece(end)
    pieces = np.unique(piece)
    traits = extremes.target.traits | extremes.regions.traits
    count = int(np.clip(len(pieces) // (_ONE_IN * economy(traits)), _FEWEST, _MOST))
    widths = np.bincount(piece, np.nan_to_num(extremes.spans[end], posinf=0))[pieces]
    ranked = pieces[np.argsort(-widths, kind="stable")]
    if len(ranked) > count:
        # The squares put half of the sample in the widest quarter, which has most room for peaks.
        shares = ((np.arange(count) + rng.random(count)) / count) ** 2
        ranked = ranked[(shares * len(ranked)).astype(int)]
    return end[np.isin(piece, ranked)]


def _onto(regions: Regions, piece: Array, x: Array) -> Array:
    """Move points, (pieces, places, d), onto their pieces."""
    x = np.clip(x, regions.lower[piece, None], regions.upper[piece, None])
    if not isinstance(regions, Curved):
        x = regions.toward(piece, regions.points[piece].mean(1), x)
    entry, flat = piece.repeat(x.shape[1]), x.reshape(-1, x.shape[2])
    for part in chunks(len(entry), regions.offsets.shape[1] * x.shape[2], LARGE_CHUNK):
        flat[part] = regions.entered(entry[part], flat[part], regions.points[entry[part], 0])
    return flat.reshape(x.shape)


def _is_far(extremes: Extremes, end: Array, x: Array, share: float = _FAR) -> Array:
    """Return which points, (ends, places, d), are far from their ends' best so far."""
    unit = extremes.regions.unit(extremes.piece(end))[:, None]
    return (np.abs(x - extremes.where[end, None]) > share * unit).any(-1)


def _from_scattered(extremes: Extremes, end: Array, rng: np.random.Generator) -> None:
    """Descend from each end's best scattered member, its best far one, a bump, and some others."""
    regions = extremes.regions
    pieces, entry = np.unique(extremes.piece(end), return_inverse=True)
    lower, upper = regions.lower[pieces, None], regions.upper[pieces, None]
    count = _SCATTERED // economy(extremes.target.traits | regions.traits)
    x = _onto(
        regions,
        pieces,
        in_box(
            lower, upper, rng.random((len(pieces), count, lower.shape[2])), halton_points(count, 1)
        ),
    )
    starts = np.empty((len(end), 3, x.shape[2]))
    for k, piece in enumerate(pieces):
        own = end[entry == k]
        values = extremes.all_values(piece[None], x[[k]])[0][:, own // 2 % extremes.size]
        values = np.nan_to_num(values.T * SIGNS[own % 2, None], nan=np.inf)
        is_far = _is_far(extremes, own, x[[k]])
        # A trend along other axes can hide a bump, which still shows against the fitted plane.
        design = np.column_stack([np.ones(count), (x[k] - lower[k]) / regions.unit(piece[None])])
        finite = np.where(np.isfinite(values), values, 0.0)
        off_plane = values - (design @ np.linalg.lstsq(design, finite.T)[0]).T
        best = [own.argmin(1) for own in (values, np.where(is_far, values, np.inf), off_plane)]
        starts[entry == k] = x[k][np.transpose(best)]
    # The best member needs no descent if it only leads back to what is known.
    is_new = _is_far(extremes, end, starts) & [False, True, True]
    is_new[:, 0] = extremes.values(end, starts[:, :1])[:, 0] < extremes.least[end]
    at_random = x[entry[:, None], rng.integers(count, size=(len(end), _AT_RANDOM))]
    ends = np.append(end[np.nonzero(is_new)[0]], end.repeat(_AT_RANDOM))
    descend(extremes, ends, np.vstack([starts[is_new], *at_random]))


def _by_sweeps(extremes: Extremes, end: Array, rng: np.random.Generator) -> None:
    """Move each end's best point along the axes, on a fine grid, for as long as that gains.

    A sum of terms that each have several peaks has a local optimum for every choice among those.
    """
    count = _SWEPT // economy(extremes.regions.traits)
    for _ in range(_SWEEPS):
        x = sweep(extremes, end, start := extremes.where[end], rng.random(start.shape), count)
        has_moved = _is_far(extremes, end, x[:, None], 1 / count)[:, 0]
        if not len(end := end[has_moved]):
            break
        descend(extremes, end, x[has_moved])


def _by_breeding(extremes: Extremes, end: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Breed directions for some of the ends; return those ends, and their best directions."""
    if len(extremes.free) <= FEW_CORNERS:
        return end[:0], np.empty((0, 0, 0))
    bred = rng.permutation(end)[:_MOST_BRED]
    first = first_directions(extremes, len(bred), rng)
    return bred, evolved(extremes, bred, first, _GENERATIONS, rng).directions


def _share_places(extremes: Extremes, end: Array, known: Array, slack: float) -> None:
    """Descend for each end from the optima of the first few `known` ends of its group.

    A peak may stay at one place, or move with the piece, so both are tried. A place is passed over
    if its value is worse than the end's best by the share `slack` of its range.
    """
    if not len(end):
        return
    regions, groups = extremes.regions, 2 * extremes.size
    sources = np.zeros((groups, _SHARED_PLACES), int)
    for group in np.unique(known % groups):
        sources[group] = np.resize(known[known % groups == group], _SHARED_PLACES)
    source, piece = sources[end % groups], extremes.piece(end)
    theirs, places = extremes.piece(source), extremes.where[source]
    shares = (places - regions.lower[theirs]) / regions.unit(theirs)
    moved = regions.lower[piece, None] + shares * regions.unit(piece)[:, None]
    x = _onto(regions, piece, np.hstack([places, moved]))
    values = np.nan_to_num(extremes.values(end, x), nan=np.inf)
    shortfalls = values - extremes.least[end, None]
    is_poor = shortfalls > slack * extremes.spans[end, None]
    is_new = (shortfalls < 0) | (_is_far(extremes, end, x) & ~is_poor)
    if (some := is_new.any(1)).any():
        best = np.where(is_new, values, np.inf).argmin(1)
        descend(extremes, end[some], x[np.arange(len(end)), best][some])


def _share_directions(
    extremes: Extremes, end: Array, bred: Array, directions: Array, rng: np.random.Generator
) -> None:
    """Breed briefly in every piece, from the `directions` of the `bred` ends of its group."""
    groups = 2 * extremes.size
    for group in np.intersect1d(end % groups, bred % groups):
        own = end[end % groups == group]
        # The best direction of each bred end comes first, then the second best.
        pool = directions[bred % groups == group].swapaxes(0, 1).reshape(-1, directions.shape[2])
        shared = np.tile(pool[:_SHARED_DIRECTIONS], (len(own), 1, 1))
        evolved(extremes, own, shared, _SHARED_GENERATIONS, rng)
        descend(extremes, own, extremes.where[own])
