"""The most plausible point at which the event holds: a reliability engineer's design point."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from pymc_randset.common import Array
from pymc_randset.rare.margin import Margin
from pymc_randset.rare.walks.base import Walk
from pymc_randset.sources.problem import with_x

#: The population of a climb, its most generations, and the spread of heights at which it ends.
_CLIMBERS = 48
_GENERATIONS = 100
_SETTLED = 2e-3
#: A climb may go this many stretched deviations beyond its starts and the cloud.
_ROOM = 2.0
#: The event is also sought at this many points all over the priors; a precise variable there has
#: this many stretched deviations.
_SCATTERED = 1000
_WIDE = 6.0


class Peak(NamedTuple):
    z: Array
    #: The log of its plausibility times the density of its precise variables, up to a constant.
    height: float


def _heights(walk: Walk, margin: Margin, z: Array) -> Array:
    """Return -inf where the event does not hold."""
    heights = walk.problem.log_capacity(z)
    at = np.flatnonzero(heights > -np.inf)
    heights[at[~(margin.at(walk.problem, z[at]) >= 0)]] = -np.inf
    return heights


def _allowed(walk: Walk, place: Array) -> Array:
    return walk.problem.nearest_allowed(walk.stretch.back(place), np.random.default_rng(0))


def climbed(walk: Walk, margin: Margin, starts: Array, rng: np.random.Generator) -> Peak | None:
    """Climb within the event by differential evolution; None if no start lies in it."""
    heights = _heights(walk, margin, starts)
    order = np.argsort(-heights)[: min((heights > -np.inf).sum(), _CLIMBERS)]
    if not len(order):
        return None
    places = walk.stretch(starts[order])
    # A few starts are joined by points on the way to the middle, which give them a scale.
    places = np.resize(places, (_CLIMBERS, places.shape[1]))
    places[len(order) :] *= rng.random(places[len(order) :].shape)
    ends = np.minimum(places.min(0), 0) - _ROOM, np.maximum(places.max(0), 0) + _ROOM
    found = optimize.differential_evolution(
        lambda table: -_heights(walk, margin, _allowed(walk, table.T)),
        optimize.Bounds(*ends),
        strategy="currenttobest1bin",
        maxiter=_GENERATIONS,
        tol=0,
        atol=_SETTLED,
        recombination=0.9,
        rng=rng,
        polish=False,
        init=places,
        updating="deferred",
        vectorized=True,
    )
    best = Peak(starts[order[0]], heights[order[0]])
    return Peak(_allowed(walk, found.x[None])[0], -found.fun) if -found.fun > best.height else best


def scattered(walk: Walk, rng: np.random.Generator) -> Array:
    """Return likely points, with some coordinates moved anywhere that the priors allow."""
    problem, shape = walk.problem, (_SCATTERED, walk.cloud.shape[1])
    lower, upper = problem.bulk
    reach = np.clip([lower - (upper - lower) / 2, upper + (upper - lower) / 2], *problem.hull)
    far = walk.stretch.back(_WIDE * rng.standard_normal(shape))
    far = with_x(far, rng.uniform(reach[0], reach[1], (_SCATTERED, problem.d)))
    # From one coordinate to all of them, evenly in the logarithm.
    chosen = rng.random(shape) < shape[1] ** -rng.random((_SCATTERED, 1))
    z = np.where(chosen, far, walk.cloud[rng.integers(len(walk.cloud), size=_SCATTERED)])
    return _allowed(walk, walk.stretch(z))
