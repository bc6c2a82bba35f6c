"""The greatest and least cdf over a box of parameters, which need not be at its corners.

Searching the box at every value asked for would be slow. So `_trace` finds the best parameters
once, at a grid of values (the knots); we call them the path. `_follow` then evaluates the cdf at
parameters interpolated along the path. The cdf is stationary at an interior optimum, so an error in
the parameters costs only its square.

Every value returned is that of some member of the family, so the envelope can only be too narrow.
Knots are added until a fresh search between them gains next to nothing, and a warning says if that
fails. The method is the package's own; ``docs/how-to/random-sets.md`` gives its accuracy.

Parameters are scaled to the unit cube, and called places. The least cdf is found as the greatest of
the negated probit, so the private functions always maximise.
"""

from collections.abc import Callable
from itertools import product

import numpy as np

from pymc_randset.common import Array, warn
from pymc_randset.sources.curve import Probit, invert

#: The probit of a cdf at values (...) for parameters (..., size), scaled to the unit cube.
Member = Callable[[Array, Array], Array]

#: Points along each axis of the grid that searches start from, by number of parameters.
_SIDES = {1: 33, 2: 13, 3: 7, 4: 5}
#: The most parameters that may be intervals.
MAX_PARAMETERS = max(_SIDES)
#: A search starts from this many of the grid's local maxima.
_STARTS = 4
#: The first knots are quantiles at these probits: dense in the bulk, and sparse in the tails out to
#: where probabilities underflow.
_TAIL = np.array([7, 8, 10, 14, 20, 30, 40])
_LEVELS = np.concatenate([-_TAIL, np.linspace(-6, 6, 121), _TAIL])
#: Interpolation may miss the best probit t by this much, times ``1 + t**2``.
_TOLERANCE = 2e-8
#: The knots are refined at most this many times, and no further once there are this many.
_ROUNDS, _MAX_KNOTS = 18, 20_000


def extreme_cdfs(member: Member, size: int, discrete: bool) -> list[Probit]:
    """Return the greatest and the least cdf of a family with `size` interval parameters.

    If the family is `discrete`, new knots are put at whole numbers.
    """
    corners = np.array(list(product([0.0, 1.0], repeat=size)))
    # The quantiles of the members at the corners and the centre show where the family lies.
    probes = np.vstack([corners, np.full(size, 0.5)])
    x = np.unique(invert(lambda x: member(x, probes), np.tile(_LEVELS[::4, None], len(probes))))
    x = x[np.isfinite(x)]

    def end(sign: int) -> Probit:
        def signed(x: Array, places: Array) -> Array:
            return sign * member(x, places)

        with np.errstate(all="ignore"):
            knots, path = _trace(signed, _first_knots(signed, sign, x, probes), corners, discrete)
        if _at_corner(path).all():
            return lambda x: sign * signed(np.asarray(x)[..., None], corners).max(-1)
        return lambda x: sign * _follow(signed, np.asarray(x), knots, path, corners)

    return [end(1), end(-1)]


def _first_knots(signed: Member, sign: int, quantiles: Array, probes: Array) -> Array:
    """Return quantiles of the probes' envelope, and some of their own for where that is flat."""

    def envelope(x: Array) -> Array:
        return sign * signed(x[:, None], probes).max(-1)

    resolved = quantiles[np.abs(envelope(quantiles)) < 41]
    x = np.union1d(invert(envelope, _LEVELS), resolved[:: len(resolved) // 150 + 1])
    return x[np.isfinite(x)] if np.isfinite(x).any() else np.zeros(1)


def _at_corner(places: Array) -> Array:
    return (places % 1 == 0).all(-1)


def _follow(member: Member, x: Array, knots: Array, path: Array, corners: Array) -> Array:
    """Return the envelope at `x` without a search, from the best parameters `path` at `knots`.

    It is the best of the corners, the two nearest knots' parameters, and their interpolation.
    """
    after = np.minimum(np.searchsorted(knots, x), len(knots) - 1)
    between = np.stack([np.interp(x, knots, column) for column in path.T], axis=-1)
    # Knots can be so close that the slope between them overflows.
    between = np.clip(np.nan_to_num(between), 0, 1)
    near = np.stack([path[np.maximum(after - 1, 0)], path[after], between], axis=-2)
    best = np.array(member(x[..., None], corners).max(-1))
    if (inside := ~_at_corner(near).all(-1)).any():
        best[inside] = np.maximum(best[inside], member(x[inside][:, None], near[inside]).max(-1))
    return best


def _trace(member: Member, x: Array, corners: Array, discrete: bool) -> tuple[Array, Array]:
    """Return knots and their best parameters (knots, size), dense enough for `_follow`.

    Starting from the knots `x`, each pending stretch gets a knot in its middle. Its halves stay
    pending if a search there beats what `_follow` would have given.
    """
    path = _search(member, x, corners)[0]
    pending = np.ones(len(x) - 1, bool)
    for _ in range(_ROUNDS):
        stretches = np.flatnonzero(pending)
        low, high = x[stretches], x[stretches + 1]
        middle = np.where((low > 0) & (high > 4 * low), low**0.5 * high**0.5, (low + high) / 2)
        middle = np.floor(middle) if discrete else middle
        room = (middle > low) & (middle < high)
        stretches, middle = stretches[room], middle[room]
        if not len(stretches):
            return x, path
        best, value = _search(member, middle, corners)
        missed = value - _follow(member, middle, x, path, corners)
        # Where the best parameters leap or leave a face, the middle may be right and its
        # neighbours wrong: between two corners they can cross a whole edge in a narrow window.
        halves = [
            _changes(path[neighbour], best)
            & (np.abs(value) < 9)
            & (value - member(middle, path[neighbour]) > 1e-10)
            for neighbour in (stretches, stretches + 1)
        ]
        wrong = (missed > _TOLERANCE * (1 + value**2)) & (np.abs(value) < 30)
        pending[:] = False
        pending[stretches] = wrong | halves[0]
        pending = np.insert(pending, stretches + 1, wrong | halves[1])
        x, path = np.insert(x, stretches + 1, middle), np.insert(path, stretches + 1, best, axis=0)
        if len(x) > _MAX_KNOTS:
            break
    gap = np.where(wrong, missed * np.exp(-(value**2) / 2), 0).max()
    if gap > 1e-6:
        warn(
            "The search over the parameters of `family` did not settle, so the p-box may be too "
            f"narrow by {gap:.1g} in probability. Give the parameters narrower intervals, or list "
            "the distributions in PBox(...)."
        )
    return x, path


def _changes(first: Array, second: Array) -> Array:
    """Whether the best parameters leap between two knots, or enter or leave a face of the cube."""
    moves = (np.abs(first - second) > 0.05) | ((first % 1 == 0) != (second % 1 == 0))
    return moves.any(-1)


def _search(member: Member, x: Array, corners: Array) -> tuple[Array, Array]:
    """Return the best parameters (values, size) at each value of `x`, and the maximum there.

    The cdf may have several local maxima in the parameters. So we evaluate it on a grid, and run a
    compass search from each of the best few local maxima of that grid.
    """
    size = corners.shape[1]
    per_axis = _SIDES[size]
    grid = np.array(list(product(np.linspace(0, 1, per_axis), repeat=size)))
    on_grid = member(x[:, None], grid)
    cube = on_grid.reshape(len(x), *[per_axis] * size)
    is_maximum = np.ones(cube.shape, bool)
    for axis, shift in product(range(1, size + 1), (-1, 1)):
        is_maximum &= cube >= cube.take(np.arange(per_axis) + shift, axis, mode="clip")
    maxima = np.where(is_maximum.reshape(on_grid.shape), on_grid, -np.inf)
    starts = np.argsort(-maxima, axis=1, kind="stable")[:, :_STARTS]
    places, value = grid[starts].reshape(-1, size), np.take_along_axis(maxima, starts, 1).ravel()
    start_x = np.repeat(x, _STARTS)
    # Compass search: try a step each way along each axis, and shrink it when none is better.
    step = np.where(np.isfinite(value), 0.5 / (per_axis - 1), 0.0)
    moves = np.vstack([np.eye(size), -np.eye(size)])
    for _ in range(200):
        live = np.flatnonzero(step > 1e-6)
        if not len(live):
            break
        tried = np.clip(places[live, None] + step[live, None, None] * moves, 0, 1)
        tried_values = member(start_x[live, None], tried)
        choice = np.arange(len(live)), tried_values.argmax(1)
        better = tried_values[choice] > value[live] + 1e-12 * (1 + np.abs(value[live]))
        places[live[better]] = tried[choice][better]
        value[live[better]] = tried_values[choice][better]
        step[live[~better]] /= 4
    winner = np.arange(len(x)) * _STARTS + value.reshape(-1, _STARTS).argmax(1)
    places, value = places[winner], value[winner]
    # On a plateau any parameters would do; a corner keeps the path still.
    cornered = member(x[:, None], corners)
    tie = ~(value - cornered.max(1) > 1e-10 * (1 + np.minimum(value**2, 1e6)))
    return np.where(tie[:, None], corners[cornered.argmax(1)], places), value
