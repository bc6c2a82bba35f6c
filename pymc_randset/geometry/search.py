"""Search for extremes where nothing can be proved, and say when that may have failed."""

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
_AGREE = 0.01
#: A sweep tries the ends of each axis, and this many points between.
_SWEEP = 9
#: Each further start is the best of this many new probes.
_PROBES = 48
#: On a curved piece, points are moved inside until this many of them are members.
_ENTERED = 24
#: Every end gets at least the first number of starts, and one whose searches disagree the second.
#: If the ends are few they share this many among them, up to the last number for each.
_FEWEST_STARTS = 2
_MORE_STARTS = 8
_SHARED_STARTS = 256
_MOST_STARTS = 64
#: An expensive function gets this many times fewer starts and probes than a cheap one.
_ECONOMY = 8
#: Beyond this dimension, probes see too few of the corners to call a function constant.
_FEW_CORNERS = 3


def economy(traits: Traits) -> int:
    """Return by how much to divide a budget of starts or probes."""
    return _ECONOMY if traits.expensive else 1


def _descend(found: Extremes, end: Array, start: Array) -> Minima:
    if not found.regions.are_level_sets:
        return minimise(found, end, start)
    minima = frank_wolfe(found, end, start)
    if len(at := np.flatnonzero(minima.status != Status.SETTLED)):
        found.offer(end, minima.x, minima.values)
        for whole, part in zip(minima, minimise(found, end[at], minima.x[at]), strict=True):
            whole[at] = part
    return minima


def search_smooth(found: Extremes, end: Array) -> Array:
    """Descend once from the best point so far; return which ends are in doubt."""
    if not len(end):
        return np.zeros(0, bool)
    minima = _descend(found, end, found.where[end])
    found.offer(end, minima.x, minima.values)
    return minima.status != Status.SETTLED


def search_rough(found: Extremes, end: Array) -> Array:
    """Search from several starts; return which ends are in doubt.

    If the best value was reached only once, the next start might well find a better one: the
    share of such single finds estimates that chance (Good 1953).
    """
    if not len(end):
        return np.zeros(0, bool)
    shared = _SHARED_STARTS // (len(end) * economy(found.target.traits))
    first = int(np.clip(shared, _FEWEST_STARTS, _MOST_STARTS))
    values = np.full((len(end), first + _MORE_STARTS), np.inf)
    values[:, :first] = _from_starts(found, end, range(first))

    def doubts(best: Array) -> tuple[Array, Array]:
        """Return which ends were reached only once, and which are level here but not elsewhere."""
        spans = found.spans
        mean = np.nan_to_num(spans, posinf=0).reshape(-1, 2 * found.size).mean(0)
        mean = mean[end % len(mean)]
        hits = (values <= (best + _AGREE * (spans[end] + mean))[:, None]).sum(1)
        return (hits < 2) & (found.least[end] > found.goal[end]), (spans[end] == 0) & (mean > 0)

    if len(again := np.flatnonzero(np.logical_or(*doubts(found.least[end])))):
        values[again, first:] = _from_starts(found, end[again], range(first, values.shape[1]))
    best = found.least[end]
    if isinstance(found.regions, Curved):
        # A corner is no chance find, however narrow its basin, so the other starts are judged.
        places = found.regions.points.shape[1]
        corners = found.surveyed[found.piece(end), :places, end // 2 % found.size]
        is_corner = (corners * SIGNS[end % 2, None]).min(1) <= best + _AGREE * found.spans[end]
        is_corner &= doubts(best)[0]
        values[is_corner, values[is_corner].argmin(1)] = np.inf
        best = np.where(is_corner, values.min(1), best)
    # A plateau gives a search no lead.
    return doubts(best)[0] | ((found.spans[end] == 0) & (len(found.free) > _FEW_CORNERS))


def _from_starts(found: Extremes, end: Array, starts: range) -> Array:
    """Return the values that these starts lead to. Start 0 is the best point so far."""
    regions = found.regions
    x = np.repeat(found.where[end, None], len(starts), axis=1)
    pieces, entry = np.unique(found.piece(end), return_inverse=True)
    for column, number in enumerate(starts):
        for part in chunks(len(pieces) if number else 0, _PROBES * found.size, LARGE_CHUNK):
            probes = _probes(regions, pieces[part], number * _PROBES)
            own = np.flatnonzero((entry >= part.start) & (entry < part.stop))
            at = entry[own] - part.start
            values = found.all_values(pieces[part], probes)[at, :, end[own] // 2 % found.size]
            x[own, column] = probes[at, (values * SIGNS[end[own] % 2, None]).argmin(1)]
    ends, numbers = end.repeat(len(starts)), np.tile(starts, len(end))
    x = x.reshape(len(ends), -1)
    values = found.values(ends, x[:, None])[:, 0]
    found.offer(ends, x, values)
    # Where all is level even now, the later starts have nothing to descend.
    live = (found.spans[ends] > 0) | (numbers < _FEWEST_STARTS)
    if live.any():
        minima = _descend(found, ends[live], _sweep(found, ends[live], x[live], numbers[live]))
        found.offer(ends[live], minima.x, minima.values)
        values[live] = minima.values
    return values.reshape(len(end), -1)


def _probes(regions: Regions, piece: Array, skip: int) -> Array:
    """Return members to start from. Few land on a thin bent piece, so some are moved onto it."""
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


def _sweep(found: Extremes, end: Array, x: Array, number: Array) -> Array:
    """Try points right across each coordinate in turn; a descent cannot cross a ridge."""
    regions = found.regions
    piece = found.piece(end)
    offsets = halton_points(_MOST_STARTS + _MORE_STARTS, x.shape[1])[number]
    for k in found.free:
        chord = np.repeat(x[:, None], 2, axis=1)
        chord[..., k] = np.column_stack([regions.lower[piece, k], regions.upper[piece, k]])
        chord = regions.toward(piece, x, chord)[..., k]
        shares = (np.arange(_SWEEP) + offsets[:, k, None]) / _SWEEP
        between = chord[:, :1] + shares * np.diff(chord)
        line = np.repeat(x[:, None], 1 + 2 + _SWEEP, axis=1)
        line[:, 1:, k] = np.hstack([between, chord])
        line = regions.members_or(piece, line, x)
        x = line[np.arange(len(x)), found.values(end, line).argmin(1)]
    return x
