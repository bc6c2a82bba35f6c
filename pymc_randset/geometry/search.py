"""Search for extremes where nothing can be proved, and say when that may have failed.

A nearly linear value gets one local search from the best point so far (`search_smooth`). One that
may have several local minima gets a multistart search (`search_rough`). Both record what they find
in the `Extremes` that they are given.

A local search stops a little short of its minimum, and its floor allows for that. But it may be in
the wrong basin altogether, and then the range is too narrow. An end is *in doubt* if there is a
sign of that. For a multistart search the sign is that its best value was reached only once, since
the share of such single finds estimates the chance that another start would find something new
(Good 1953). That sign can fail, so `audit` checks a sample of the ends. See "Search" in
docs/explanation/ranges.md.
"""

import numpy as np

from pymc_randset.common import Array
from pymc_randset.execution.traits import Traits
from pymc_randset.geometry.bundle import Minima, minimise
from pymc_randset.geometry.extremes import SIGNS, Extremes
from pymc_randset.geometry.frank_wolfe import frank_wolfe
from pymc_randset.geometry.linear import Status
from pymc_randset.geometry.regions import Curved, Regions
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.numerics.halton import halton_points

#: Two searches agree if they end within this share of the range.
AGREE = 0.01
#: A sweep along an axis tries both ends of the chord through the piece, and this many points
#: between.
_SWEEP = 9
#: Each further start is the best of this many new probes.
_PROBES = 48
#: On a curved piece, probes that miss are replaced until this many of them are members.
_ENTERED = 24
#: Every end of a multistart search gets at least this many starts.
_FEWEST_STARTS = 2
#: An end whose searches disagree gets this many more.
_MORE_STARTS = 8
#: If the ends are few, they share this many starts among them.
_SHARED_STARTS = 256
#: No end gets more than this many of the shared starts.
_MOST_STARTS = 64
#: An expensive function gets this many times fewer starts and probes than a cheap one.
_ECONOMY = 8
#: Beyond this dimension, probes see too few of the corners to call a function constant.
FEW_CORNERS = 3


def economy(traits: Traits) -> int:
    """Return by how much to divide a budget of starts or probes."""
    return _ECONOMY if traits.expensive else 1


def descend(extremes: Extremes, end: Array, start: Array) -> Minima:
    """Run one local search for each end, from its `start`, by the method that suits the regions.

    On level sets the conditional gradient method goes first, and the bundle method takes over the
    searches that it does not settle. The results are recorded in `extremes`.
    """
    first = frank_wolfe if extremes.regions.are_level_sets else minimise
    minima = first(extremes, end, start)
    extremes.offer(end, minima.x, minima.values)
    if first is frank_wolfe and len(unsettled := np.flatnonzero(minima.status != Status.SETTLED)):
        continued = minimise(extremes, end[unsettled], minima.x[unsettled])
        extremes.offer(end[unsettled], continued.x, continued.values)
        for whole, part in zip(minima, continued, strict=True):
            whole[unsettled] = part
    np.fmin.at(extremes.floor, end, minima.floor)
    return minima


def search_smooth(extremes: Extremes, end: Array) -> Array:
    """Descend once from each end's best point so far; return which did not settle."""
    if not len(end):
        return np.zeros(0, bool)
    return descend(extremes, end, extremes.where[end]).status != Status.SETTLED


def search_rough(extremes: Extremes, end: Array) -> Array:
    """Search each of the ends `end` from several starts; return which are in doubt.

    An end is in doubt if its best value was reached from only one start, or if the function seemed
    constant in so many dimensions that the probes could have missed where it is not.
    """
    if not len(end):
        return np.zeros(0, bool)
    shared = _SHARED_STARTS // (len(end) * economy(extremes.target.traits))
    starts = int(np.clip(shared, _FEWEST_STARTS, _MOST_STARTS))
    values = np.full((len(end), starts + _MORE_STARTS), np.inf)
    values[:, :starts] = _from_starts(extremes, end, range(starts))

    def doubts(best: Array) -> tuple[Array, Array]:
        """Return which ends reached `best` under twice, and which are constant only here.

        "Only here" means that the same value varies in some other piece.
        """
        spans = extremes.spans
        mean_span = np.nan_to_num(spans, posinf=0).reshape(-1, 2 * extremes.size).mean(0)
        mean_span = mean_span[end % len(mean_span)]
        hits = (values <= (best + AGREE * (spans[end] + mean_span))[:, None]).sum(1)
        is_single_find = (hits < 2) & (extremes.least[end] > extremes.goal[end])
        return is_single_find, (spans[end] == 0) & (mean_span > 0)

    if len(again := np.flatnonzero(np.logical_or(*doubts(extremes.least[end])))):
        values[again, starts:] = _from_starts(extremes, end[again], range(starts, values.shape[1]))
    best = extremes.least[end]
    if isinstance(extremes.regions, Curved):
        # The best value may be at a known corner. That is no chance find, however narrow its basin,
        # so the best start is set aside and the others are judged among themselves.
        places = extremes.regions.points.shape[1]
        corners = extremes.surveyed[extremes.piece(end), :places, end // 2 % extremes.size]
        is_corner = (corners * SIGNS[end % 2, None]).min(1) <= best + AGREE * extremes.spans[end]
        is_corner &= doubts(best)[0]
        values[is_corner, values[is_corner].argmin(1)] = np.inf
        best = np.where(is_corner, values.min(1), best)
    # On a plateau a search has no gradient to follow, so agreement there shows nothing.
    return doubts(best)[0] | ((extremes.spans[end] == 0) & (len(extremes.free) > FEW_CORNERS))


def _from_starts(extremes: Extremes, end: Array, starts: range) -> Array:
    """Run the searches with the numbers `starts`; return their signed values, (ends, starts).

    Start 0 is the best point so far. Each other is the best of its own batch of probes, which the
    ends of one piece share. Every start is swept along the axes before it descends.
    """
    regions = extremes.regions
    x = np.repeat(extremes.where[end, None], len(starts), axis=1)
    pieces, entry = np.unique(extremes.piece(end), return_inverse=True)
    for column, number in enumerate(starts):
        for part in chunks(len(pieces) if number else 0, _PROBES * extremes.size, LARGE_CHUNK):
            probes = _probes(regions, pieces[part], number * _PROBES)
            served = np.flatnonzero((entry >= part.start) & (entry < part.stop))
            at = entry[served] - part.start
            at_probes = extremes.all_values(pieces[part], probes)
            values = at_probes[at, :, end[served] // 2 % extremes.size]
            x[served, column] = probes[at, (values * SIGNS[end[served] % 2, None]).argmin(1)]
    ends, numbers = end.repeat(len(starts)), np.tile(starts, len(end))
    x = x.reshape(len(ends), -1)
    values = extremes.values(ends, x[:, None])[:, 0]
    extremes.offer(ends, x, values)
    # Where the function still seems constant, the later starts have nothing to descend.
    live = (extremes.spans[ends] > 0) | (numbers < _FEWEST_STARTS)
    if live.any():
        # The grid is shifted by the start's number, so that different starts try different points.
        offsets = halton_points(_MOST_STARTS + _MORE_STARTS, x.shape[1])[numbers[live]]
        swept = sweep(extremes, ends[live], x[live], offsets)
        values[live] = descend(extremes, ends[live], swept).values
    return values.reshape(len(end), -1)


def _probes(regions: Regions, piece: Array, skip: int) -> Array:
    """Return members to pick a start from: (pieces, _PROBES, d).

    Few probes land on a thin curved piece. Some that miss are therefore replaced by points on
    chords between the piece's known members, which are then moved onto it.
    """
    x = regions.probes(piece, _PROBES, skip)
    if not isinstance(regions, Curved):
        return x
    points = regions.points[piece]
    missed = (x == points[:, :1]).all(-1)
    at, place = np.nonzero(missed & (missed.cumsum(1) <= _ENTERED - (~missed).sum(1)[:, None]))
    if len(at):
        shares = halton_points(skip + _PROBES, 3)[skip:][place]
        first, second = (points[at, (shares[:, k] * points.shape[1]).astype(int)] for k in (0, 1))
        between = first + shares[:, 2:] * (second - first)
        x[at, place] = regions.entered(piece[at], between, points[at, 0])
    return x


def sweep(extremes: Extremes, end: Array, x: Array, offsets: Array, count: int = _SWEEP) -> Array:
    """Return better starts than `x`, by a grid search right across each coordinate in turn.

    This can cross a ridge, which a descent cannot. Each grid has `count` points between its ends,
    and is shifted by `offsets`, (ends, d), of their spacing.
    """
    regions = extremes.regions
    piece = extremes.piece(end)
    for k in extremes.free:
        chord = np.repeat(x[:, None], 2, axis=1)
        chord[..., k] = np.column_stack([regions.lower[piece, k], regions.upper[piece, k]])
        chord = regions.toward(piece, x, chord)[..., k]
        shares = (np.arange(count) + offsets[:, k, None]) / count
        between = chord[:, :1] + shares * np.diff(chord)
        line = np.repeat(x[:, None], 1 + 2 + count, axis=1)
        line[:, 1:, k] = np.hstack([between, chord])
        line = regions.members_or(piece, line, x)
        x = line[np.arange(len(x)), extremes.values(end, line).argmin(1)]
    return x
