"""How far a level set reaches in a direction, by sequential quadratic programming.

The *lowest point* along a direction is the member that minimises ``direction @ x``. Such support
points give the range of each coordinate, and the tangent planes of an outer approximation.

Each step goes to the lowest point that a local quadratic model of the log-likelihood allows, and is
then pulled back into the set. The advance that the model predicts is the step's *promise*. The
model learns the set's curvature by damped BFGS updates (Powell 1978). A search that does not
settle, as at a kink, is carried on by pattern search.

Every iterate is a member, to within a small share of the set's depth. So a search errs inward: it
may stop short, or at a local solution if the set is not convex.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.level_sets.likelihood import Iterates, LogLikelihood, squared
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.numerics.pattern_search import FINE, pattern_search
from pymc_randset.numerics.quadratic import Quadratic, solve

#: A point is on the boundary if its log-likelihood is the level to within this share of the set's
#: depth. That is half as much of the radius.
_ON = 1e-3
#: If the quadratic at the maximum is right to this share of the depth in every direction, it is
#: taken for the set, and no search is needed.
_EXACT = 2e-3
#: A search has settled when the quadratic promises under this share of the distance covered from
#: the maximum.
_SETTLED = 1e-3
#: That distance counts as at least this share of the box.
_LEAST_WAY = 1e-7
#: The most steps. A nearly elliptical set takes two or three, and a strongly curved one some tens.
_STEPS = 80
#: A step that gains under this share of its promise halves the next.
_GOOD = 0.3
#: A search is stuck when its steps fall below this share of those that the quadratic proposes.
_STUCK = 3e-3
#: A BFGS update keeps at least this share of the curvature along its step.
_DAMPING = 0.2
#: The most tries to find where a segment crosses the boundary. Two or three are usual.
_TRIES = 30
#: Where the likelihood drops to zero, the segment is bisected down to this share of its length.
_BRACKET = 1e-4


class Lowest(NamedTuple):
    """The results of searches, each (sets, directions, ...), or (sets, ...) for one direction."""

    #: The members found, their log-likelihoods, and whether each search settled.
    x: Array
    value: Array
    settled: Array


@dataclass(frozen=True)
class LevelSets:
    """A batch of level sets, each around one local maximum.

    A set is the points of the maximum's box, around the maximum, at which the log-likelihood is at
    least `level`.
    """

    likelihood: LogLikelihood
    maxima: Iterates
    level: Array

    def __len__(self) -> int:
        return len(self.level)

    def __getitem__(self, index: Array | slice) -> "LevelSets":
        return LevelSets(self.likelihood, self.maxima[index], self.level[index])

    @property
    def depth(self) -> Array:
        """How far each level lies below its maximum."""
        return self.maxima.value - self.level

    def at(self, x: Array) -> Array:
        """Return the log-likelihood at each set's own points, (sets, d) or (sets, places, d)."""
        return self.likelihood.at(self.maxima.held, x)

    def admits(self, values: Array) -> Array:
        """Return whether points with these log-likelihoods, (sets, ...), count as members."""
        return (self.level - _ON * self.depth <= values.T).T

    def crossing(self, inner: Array, high: Array, outer: Array, low: Array) -> tuple[Array, Array]:
        """Return the last member on each segment from `inner` to `outer`, and its log-likelihood.

        Both ends are (sets, d). `inner` must be a member, and `high` and `low` are the
        log-likelihoods at `inner` and `outer`. If `outer` is a member, it is the answer.

        This is the Illinois variant of regula falsi. It works on the square root of the fall from
        the maximum, which is linear along a ray if the log-likelihood is quadratic.
        """

        def excess(values: Array, active: Array) -> Array:
            """Return how far outside points are: near the boundary, as a share of the depth."""
            depths = np.maximum(self.maxima.value[active] - values, 0) / self.depth[active]
            return np.arcsinh(2 * (np.sqrt(depths) - 1))

        inside = self.admits(low)
        x, value = np.where(inside[:, None], outer, inner), np.where(inside, low, high)
        every = np.arange(len(self))
        # The bracket: its inner and outer ends as shares of the segment, and their excesses.
        shares = np.tile([0.0, 1.0], (len(self), 1))
        excesses = np.column_stack([excess(high, every), excess(low, every)])
        last = np.full(len(self), -1)
        active = np.flatnonzero(~inside & (excesses[:, 0] < -_ON))
        for _ in range(_TRIES):
            if not len(active):
                break
            near, far = excesses[active].T
            share = np.where(far < np.inf, near / (near - far), 0.5)
            share = shares[active, 0] + share * np.diff(shares[active])[:, 0]
            points = inner[active] + share[:, None] * (outer - inner)[active]
            log_likelihoods = self.likelihood.at(self.maxima.held[active], points)
            new_excess = excess(log_likelihoods, active)
            member = new_excess <= _ON / 2
            x[active[member]], value[active[member]] = points[member], log_likelihoods[member]
            # The new point replaces one end. If that is the same end as last time, halving the
            # other's excess keeps the bracket from closing on one side only.
            end = 1 - member
            excesses[active, 1 - end] /= np.where(end == last[active], 2, 1)
            shares[active, end], excesses[active, end], last[active] = share, new_excess, end
            is_open = np.diff(shares[active])[:, 0] > _BRACKET
            active = active[is_open & ~(member & (new_excess >= -_ON))]
        return x, value

    def pulled(self, x: Array) -> tuple[Array, Array]:
        """Return each point, or else the last member on the way to it from the maximum.

        The log-likelihoods of those points come second.
        """
        x = self.likelihood.within(self.maxima, x)
        return self.crossing(self.maxima.x, self.maxima.value, x, self.at(x))


def lowest(level_sets: LevelSets, directions: Array) -> Lowest:
    """Return the lowest points of each set along its own `directions`, (sets, directions, d)."""
    width = directions.shape[1] * directions.shape[2] ** 2
    parts = chunks(len(level_sets), width, LARGE_CHUNK)
    results = [_lowest(level_sets[part], directions[part]) for part in parts]
    return Lowest(*map(np.concatenate, zip(*results, strict=True)))


def lowest_from(level_sets: LevelSets, directions: Array, members: Array) -> Array:
    """Return lowest points as `lowest` does, helped by known `members`, (sets, places, d).

    A set that is not convex can have several locally lowest points, and the search from the maximum
    leads to only one. So where a known member is lower still, we search again from there.
    """
    x = lowest(level_sets, directions).x
    projections = directions @ members.swapaxes(1, 2)
    piece, place = np.nonzero(projections.min(-1) < (directions * x).sum(-1))
    if len(piece):
        beaten, start = level_sets[piece], members[piece, projections.argmin(-1)[piece, place]]
        x[piece, place] = _descend(beaten, directions[piece, place], start, beaten.at(start)).x
    return x


def along_axes(level_sets: LevelSets) -> Lowest:
    """Return where each coordinate of each set is least, and then where each is greatest."""
    axes = np.eye(level_sets.maxima.x.shape[1])
    return lowest(level_sets, np.tile(np.vstack([axes, -axes]), (len(level_sets), 1, 1)))


def _lowest(level_sets: LevelSets, directions: Array) -> Lowest:
    """Solve for the quadratic at each maximum, and search on wherever that is not accurate."""
    likelihood, maxima = level_sets.likelihood, level_sets.maxima
    _, count, d = directions.shape
    quadratic = Quadratic(level_sets.depth, maxima.gradient, maxima.shape)
    steps = solve(quadratic, likelihood.room(maxima), directions).lowest
    x = likelihood.within(maxima, maxima.x[:, None] + steps)
    result = Lowest(x, level_sets.at(x), np.ones(x.shape[:2], bool))
    # The quadratic is trusted only if it predicts the log-likelihood in all directions, and those
    # are at least as many as the axes have ends. On a line, each end is judged alone.
    rises = (steps @ maxima.gradient[..., None])[..., 0] - squared(maxima.metric, steps) / 2
    errors = np.abs(result.value - maxima.value[:, None] - rises)
    exact = (errors <= _EXACT * level_sets.depth[:, None]) & (count >= 2 * d)
    inexact = np.nonzero(~(exact if d == 1 else exact.all(1, keepdims=True).repeat(count, axis=1)))
    searched = level_sets[inexact[0]]
    start = searched.crossing(
        searched.maxima.x, searched.maxima.value, x[inexact], result.value[inexact]
    )
    x[inexact], result.value[inexact], result.settled[inexact] = _descend(
        searched, directions[inexact], *start
    )
    return result


def _descend(level_sets: LevelSets, directions: Array, x: Array, value: Array) -> Lowest:
    """Search each set along one direction, (sets, d), from the member `x` with this `value`."""
    likelihood, maxima = level_sets.likelihood, level_sets.maxima
    iterates = replace(maxima.copy(), x=x, value=value)
    iterates.settled[:] = False
    least_covered = _LEAST_WAY * (np.abs(directions) * (maxima.upper - maxima.lower)).sum(1)
    # `share` is how much of the quadratic's step is tried, and acts as a trust region.
    share = np.ones(len(x))
    moved = x - maxima.x
    active = np.arange(len(x))
    for iteration in range(_STEPS):
        if not len(active):
            break
        # Update the quadratic model of each search that has moved.
        fresh = active[moved[active].any(1)]
        gradient = likelihood.gradients(iterates[fresh])
        if iteration:
            fall = iterates.gradient[fresh] - gradient
            iterates.precision[fresh] = _updated(iterates[fresh].metric, moved[fresh], fall)
        iterates.gradient[fresh] = gradient
        # One solve gives the step to the model's lowest point, and the step to its maximum. The
        # latter points into the set, and is the way back for a trial that lands outside.
        current, direction = iterates[active], directions[active]
        quadratic = Quadratic(
            current.value - level_sets.level[active], current.gradient, current.shape
        )
        inward, step, _ = solve(quadratic, likelihood.room(current), direction[:, None])
        promise = -(direction * step[:, 0]).sum(1)
        covered = np.maximum(
            (direction * (maxima.x[active] - current.x)).sum(1), least_covered[active]
        )
        iterates.settled[active] = promise <= _SETTLED * covered
        # The last small step is taken as well, so that no search ends short by its tolerance.
        going = promise > _SETTLED**2 * covered
        active, current, promise = active[going], current[going], promise[going]
        trial = current.x + share[active, None] * step[going, 0]
        x, value = _returned(level_sets[active], current, trial, inward[going])
        # Keep the members that are lower, and adapt the share to how much they gained.
        gain = (directions[active] * (current.x - x)).sum(1)
        moved[active] = (x - current.x) * (gain > 0)[:, None]
        improved = active[gain > 0]
        iterates.x[improved], iterates.value[improved] = x[gain > 0], value[gain > 0]
        factor = np.where(gain > _GOOD * share[active] * promise, 2, np.where(gain > 0, 0.5, 0.25))
        share[active] = np.minimum(share[active] * factor, 1)
        active = active[~iterates.settled[active] & (share[active] > _STUCK)]
    result = Lowest(iterates.x, iterates.value, iterates.settled)
    # With one free coordinate, a search that is stuck stands where the likelihood drops away, and
    # that is the end of the set.
    result.settled[(share <= _STUCK) & ((maxima.upper > maxima.lower).sum(1) == 1)] = True
    if len(active := np.flatnonzero(~result.settled)):
        result.x[active], result.value[active], result.settled[active] = polished(
            level_sets[active], directions[active], result.x[active]
        )
    return result


def _updated(metric: Array, step: Array, fall: Array) -> Array:
    """Return each metric after a damped BFGS update, or unchanged if that is not finite.

    `fall` is by how much the gradient fell over `step`.
    """
    expected = (metric @ step[..., None])[..., 0]
    before, after = ((v * step).sum(1, keepdims=True) for v in (expected, fall))
    mix = np.where(after < _DAMPING * before, (1 - _DAMPING) * before / (before - after), 1.0)
    fall = mix * fall + (1 - mix) * expected
    gained, lost = fall / np.sqrt((fall * step).sum(1, keepdims=True)), expected / np.sqrt(before)
    updated = metric + gained[:, :, None] * gained[:, None] - lost[:, :, None] * lost[:, None]
    return np.where(np.isfinite(updated).all((1, 2))[:, None, None], updated, metric)


def _returned(
    level_sets: LevelSets, current: Iterates, trial: Array, inward: Array
) -> tuple[Array, Array]:
    """Pull trial points back into their sets; return the members and their log-likelihoods.

    The segment from the current iterate to a trial may run outside a strongly curved set. So we
    first look for a member along `inward` from the trial, which leads across the set, and find the
    boundary from there. Failing that, the current iterate is the inner end.
    """
    likelihood = level_sets.likelihood
    trial = likelihood.within(current, trial)
    low = level_sets.at(trial)
    anchor, high = current.x.copy(), current.value.copy()
    outside = np.flatnonzero(~level_sets.admits(low))
    lengths = np.ones(len(outside))
    for _ in range(2):
        points = likelihood.within(
            current[outside], trial[outside] + lengths[:, None] * inward[outside]
        )
        values = likelihood.at(current.held[outside], points)
        member = values > level_sets.level[outside]
        anchor[outside[member]], high[outside[member]] = points[member], values[member]
        # The second try is the maximum of the parabola through both values that has the quadratic's
        # curvature.
        curvature = squared(current[outside].metric, inward[outside, None])[:, 0]
        lengths = (values - low[outside]) / curvature + 0.5
        again = ~member & np.isfinite(lengths)
        outside, lengths = outside[again], lengths[again]
    return level_sets.crossing(anchor, high, trial, low)


def polished(level_sets: LevelSets, directions: Array, x: Array, least: float = FINE) -> Lowest:
    """Carry one search in each set on from the member `x`, by pattern search.

    `directions` and `x` are (sets, d). Trial points outside a set are pulled back toward its
    maximum. `least` is the radius at which the pattern search has converged.
    """
    maxima = level_sets.maxima

    def advances(active: Array, points: Array) -> tuple[Array, Array]:
        # The points come in opposite pairs, and only the lower of each can gain.
        projections = np.split((points @ directions[active, :, None]), 2, axis=1)
        points = np.where(projections[0] < projections[1], *np.split(points, 2, axis=1))
        repeated = level_sets[active.repeat(points.shape[1])]
        points = repeated.pulled(points.reshape(len(repeated), -1))[0].reshape(points.shape)
        return points, -(points @ directions[active, :, None])[..., 0]

    roots = level_sets.likelihood.search_roots(maxima) * np.sqrt(level_sets.depth)[:, None, None]
    enough = _ON * (directions * (maxima.x - x)).sum(1)
    x, _, settled = pattern_search(advances, x, -(directions * x).sum(1), roots, least, enough)
    return Lowest(x, level_sets.at(x), settled)
