"""The lowest point of a round set along a direction, by sequential quadratic programming.

Each step goes to the lowest point that a quadratic allows, and is then pulled back into the set,
so that every iterate is a member. The quadratic learns the set's curvature by damped BFGS updates
(Powell 1978).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.level_sets.likelihood import Iterates, LogLikelihood, squared
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.numerics.pattern_search import FINE, polish
from pymc_randset.numerics.quadratic import Quadratic, solve

#: A point is on the contour if its depth is right to this share, which is half as much in radius.
_ON = 1e-3
#: If a quadratic gives the depth this well in every direction, it is the set.
_EXACT = 2e-3
#: A search has settled when the quadratic promises this share of its way so far. That way counts
#: as at least the second share of the box.
_SETTLED = 1e-3
_LEAST_WAY = 1e-7
#: A round set takes two or three steps, and a bent one some tens.
_STEPS = 80
#: A step that gains under this share of its promise halves the next. A search whose steps fall
#: below the second share of the quadratic's is stuck.
_GOOD = 0.3
_STUCK = 3e-3
#: An update keeps at least this share of the curvature along its step.
_DAMPING = 0.2
#: A crossing takes two or three tries, and at most this many. At a wall it halves its way down to
#: this share.
_TRIES = 30
_BRACKET = 1e-4


class Lowest(NamedTuple):
    #: (sets, directions, ...): members, their heights, and whether each search settled.
    x: Array
    height: Array
    settled: Array


@dataclass(frozen=True)
class LevelSets:
    """For each peak, the points of its box around it that are at least as high as its level."""

    likelihood: LogLikelihood
    maxima: Iterates
    level: Array

    def __len__(self) -> int:
        return len(self.level)

    def __getitem__(self, index: Array | slice) -> "LevelSets":
        return LevelSets(self.likelihood, self.maxima[index], self.level[index])

    @property
    def depth(self) -> Array:
        return self.maxima.height - self.level

    def at(self, x: Array) -> Array:
        return self.likelihood.at(self.maxima.held, x)

    def admits(self, heights: Array) -> Array:
        """Return whether points of these heights, (sets,) or (sets, places), are members."""
        return (self.level - _ON * self.depth <= heights.T).T

    def crossing(self, inner: Array, high: Array, outer: Array, low: Array) -> tuple[Array, Array]:
        """Return the last member on the way from `inner` to `outer`, and its height.

        This is the Illinois method on the root of the depth, which is straight for a quadratic.
        """

        def excess(heights: Array, at: Array) -> Array:
            depths = np.maximum(self.maxima.height[at] - heights, 0) / self.depth[at]
            return np.arcsinh(2 * (np.sqrt(depths) - 1))

        inside = self.admits(low)
        x, height = np.where(inside[:, None], outer, inner), np.where(inside, low, high)
        every = np.arange(len(self))
        shares = np.tile([0.0, 1.0], (len(self), 1))
        values = np.column_stack([excess(high, every), excess(low, every)])
        last = np.full(len(self), -1)
        at = np.flatnonzero(~inside & (values[:, 0] < -_ON))
        for _ in range(_TRIES):
            if not len(at):
                break
            near, far = values[at].T
            share = np.where(far < np.inf, near / (near - far), 0.5)
            share = shares[at, 0] + share * np.diff(shares[at])[:, 0]
            points = inner[at] + share[:, None] * (outer - inner)[at]
            found = self.likelihood.at(self.maxima.held[at], points)
            value = excess(found, at)
            member = value <= _ON / 2
            x[at[member]], height[at[member]] = points[member], found[member]
            side = 1 - member
            values[at, 1 - side] /= np.where(side == last[at], 2, 1)
            shares[at, side], values[at, side], last[at] = share, value, side
            is_open = np.diff(shares[at])[:, 0] > _BRACKET
            at = at[is_open & ~(member & (value >= -_ON))]
        return x, height

    def pulled(self, x: Array) -> tuple[Array, Array]:
        """Return each point, or else the last member on the way to it from the peak."""
        x = self.likelihood.within(self.maxima, x)
        return self.crossing(self.maxima.x, self.maxima.height, x, self.at(x))


def lowest(level_sets: LevelSets, directions: Array) -> Lowest:
    """Search each set along its own directions, (sets, directions, d)."""
    width = directions.shape[1] * directions.shape[2] ** 2
    parts = chunks(len(level_sets), width, LARGE_CHUNK)
    found = [_lowest(level_sets[part], directions[part]) for part in parts]
    return Lowest(*map(np.concatenate, zip(*found, strict=True)))


def lowest_from(level_sets: LevelSets, directions: Array, members: Array) -> Array:
    """Search from the peak, and again from the lowest of some members if that is lower still.

    A hollow side parts a set's lowest points, and the way from the peak leads to only one.
    """
    x = lowest(level_sets, directions).x
    heights = directions @ members.swapaxes(1, 2)
    piece, place = np.nonzero(heights.min(-1) < (directions * x).sum(-1))
    if len(piece):
        own, start = level_sets[piece], members[piece, heights.argmin(-1)[piece, place]]
        x[piece, place] = _descend(own, directions[piece, place], start, own.at(start)).x
    return x


def along_axes(level_sets: LevelSets) -> Lowest:
    """Return where each coordinate of each set is least, and then where each is greatest."""
    axes = np.eye(level_sets.maxima.x.shape[1])
    return lowest(level_sets, np.tile(np.vstack([axes, -axes]), (len(level_sets), 1, 1)))


def _lowest(level_sets: LevelSets, directions: Array) -> Lowest:
    likelihood, maxima = level_sets.likelihood, level_sets.maxima
    _, fan, d = directions.shape
    quadratic = Quadratic(level_sets.depth, maxima.gradient, maxima.shape)
    steps = solve(quadratic, likelihood.room(maxima), directions).lowest
    x = likelihood.within(maxima, maxima.x[:, None] + steps)
    found = Lowest(x, level_sets.at(x), np.ones(x.shape[:2], bool))
    rises = (steps @ maxima.gradient[..., None])[..., 0] - squared(maxima.metric, steps) / 2
    errors = np.abs(found.height - maxima.height[:, None] - rises)
    exact = (errors <= _EXACT * level_sets.depth[:, None]) & (fan >= 2 * d)
    at = np.nonzero(~(exact if d == 1 else exact.all(1, keepdims=True).repeat(fan, axis=1)))
    own = level_sets[at[0]]
    start = own.crossing(own.maxima.x, own.maxima.height, x[at], found.height[at])
    x[at], found.height[at], found.settled[at] = _descend(own, directions[at], *start)
    return found


def _descend(level_sets: LevelSets, directions: Array, x: Array, height: Array) -> Lowest:
    likelihood, maxima = level_sets.likelihood, level_sets.maxima
    walk = replace(maxima.copy(), x=x, height=height)
    walk.settled[:] = False
    least_way = _LEAST_WAY * (np.abs(directions) * (maxima.upper - maxima.lower)).sum(1)
    share = np.ones(len(x))
    moved = x - maxima.x
    at = np.arange(len(x))
    for turn in range(_STEPS):
        if not len(at):
            break
        fresh = at[moved[at].any(1)]
        gradient = likelihood.gradients(walk[fresh])
        if turn:
            rise = walk.gradient[fresh] - gradient
            walk.precision[fresh] = _updated(walk[fresh].metric, moved[fresh], rise)
        walk.gradient[fresh] = gradient
        own, direction = walk[at], directions[at]
        quadratic = Quadratic(own.height - level_sets.level[at], own.gradient, own.shape)
        inward, step, _ = solve(quadratic, likelihood.room(own), direction[:, None])
        promise = -(direction * step[:, 0]).sum(1)
        way = np.maximum((direction * (maxima.x[at] - own.x)).sum(1), least_way[at])
        walk.settled[at] = promise <= _SETTLED * way
        # The last small step is taken as well, so that no search ends short by its tolerance.
        going = promise > _SETTLED**2 * way
        at, own, promise = at[going], own[going], promise[going]
        trial = own.x + share[at, None] * step[going, 0]
        x, height = _returned(level_sets[at], own, trial, inward[going])
        gain = (directions[at] * (own.x - x)).sum(1)
        moved[at] = (x - own.x) * (gain > 0)[:, None]
        walk.x[at[gain > 0]], walk.height[at[gain > 0]] = x[gain > 0], height[gain > 0]
        factor = np.where(gain > _GOOD * share[at] * promise, 2, np.where(gain > 0, 0.5, 0.25))
        share[at] = np.minimum(share[at] * factor, 1)
        at = at[~walk.settled[at] & (share[at] > _STUCK)]
    found = Lowest(walk.x, walk.height, walk.settled)
    # On a line, a search that is stuck stands at a wall.
    found.settled[(share <= _STUCK) & ((maxima.upper > maxima.lower).sum(1) == 1)] = True
    if len(at := np.flatnonzero(~found.settled)):
        found.x[at], found.height[at], found.settled[at] = polished(
            level_sets[at], directions[at], found.x[at]
        )
    return found


def _updated(metric: Array, step: Array, rise: Array) -> Array:
    expected = (metric @ step[..., None])[..., 0]
    before, after = ((v * step).sum(1, keepdims=True) for v in (expected, rise))
    mix = np.where(after < _DAMPING * before, (1 - _DAMPING) * before / (before - after), 1.0)
    rise = mix * rise + (1 - mix) * expected
    gained, lost = rise / np.sqrt((rise * step).sum(1, keepdims=True)), expected / np.sqrt(before)
    found = metric + gained[:, :, None] * gained[:, None] - lost[:, :, None] * lost[:, None]
    return np.where(np.isfinite(found).all((1, 2))[:, None, None], found, metric)


def _returned(
    level_sets: LevelSets, walk: Iterates, trial: Array, inward: Array
) -> tuple[Array, Array]:
    """Pull trial points back along `inward`, which crosses a bent set where a ray would miss it."""
    likelihood = level_sets.likelihood
    trial = likelihood.within(walk, trial)
    low = level_sets.at(trial)
    anchor, high = walk.x.copy(), walk.height.copy()
    at = np.flatnonzero(~level_sets.admits(low))
    lengths = np.ones(len(at))
    for _ in range(2):
        points = likelihood.within(walk[at], trial[at] + lengths[:, None] * inward[at])
        heights = likelihood.at(walk.held[at], points)
        member = heights > level_sets.level[at]
        anchor[at[member]], high[at[member]] = points[member], heights[member]
        # The second try is the top of the parabola through both, with the quadratic's curvature.
        lengths = (heights - low[at]) / squared(walk[at].metric, inward[at, None])[:, 0] + 0.5
        again = ~member & np.isfinite(lengths)
        at, lengths = at[again], lengths[again]
    return level_sets.crossing(anchor, high, trial, low)


def polished(level_sets: LevelSets, directions: Array, x: Array, least: float = FINE) -> Lowest:
    """Carry one search in each set on from the member `x`, without slopes."""
    maxima = level_sets.maxima

    def depths(at: Array, points: Array) -> tuple[Array, Array]:
        # The points come in opposite pairs, and only the lower of each can gain.
        heights = np.split((points @ directions[at, :, None]), 2, axis=1)
        points = np.where(heights[0] < heights[1], *np.split(points, 2, axis=1))
        own = level_sets[at.repeat(points.shape[1])]
        points = own.pulled(points.reshape(len(own), -1))[0].reshape(points.shape)
        return points, -(points @ directions[at, :, None])[..., 0]

    roots = level_sets.likelihood.compass(maxima) * np.sqrt(level_sets.depth)[:, None, None]
    enough = _ON * (directions * (maxima.x - x)).sum(1)
    x, _, settled = polish(depths, x, -(directions * x).sum(1), roots, least, enough)
    return Lowest(x, level_sets.at(x), settled)
