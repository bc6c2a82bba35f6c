"""The most plausible point at which the event holds: a reliability engineer's design point."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from pymc.distributions.distribution import support_point
from scipy import optimize, special

from pymc_randset.common import TINY, Array
from pymc_randset.geometry.target import Target
from pymc_randset.graph.batch import BatchFunction, depends_on
from pymc_randset.model.likelihood import log_densities
from pymc_randset.model.structure import flatten
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.rare.margin import Margin
from pymc_randset.rare.setting import Setting
from pymc_randset.samplers.tempered.base import SetDistribution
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
#: A precise prior is scanned for modes over these decades of its deviation. The points on each side
#: are 1% apart, which meets a mode a hundred times narrower than the bulk; fewer if they would hold
#: more than the last number of values.
_DECADES = (0, 7)
_SCANNED = 1600
_SCAN_BUDGET = 2**27
#: At most this many modes are refined, each time on this many points, this many times over.
_MODES = 64
_ZOOM = 21
_ZOOMS = 4
#: A valley may lie between a variable and where its parents move it, from this many deviations on.
_VALLEY = 8.0
#: The nearest ways to fail, up to this many, are regressed on this many likely points, and
#: followed to these numbers of deviations.
_WAYS = 32
_REGRESSED = 4000
_DEVIATIONS = np.arange(0, 10, 0.05)
#: A way that no set took counts if it has this share of the ways' plausibility. Lesser ones go
#: untaken by luck, as among the many components of a vector.
_WEIGHTY_WAY = 0.15


class DesignPoint(NamedTuple):
    z: Array
    #: The log of its plausibility times the density of its precise variables, up to a constant.
    log_density: float


def _children(case: Setting) -> dict[int, BatchFunction]:
    """Return the precise variables with precise parents, by number, and their support points."""
    structure, centres = case.structure, {}
    for rv in structure.precise:
        if depends_on(rv.owner.inputs, structure.precise, structure.model.basic_RVs):
            with suppress(NotImplementedError):
                centres[structure.free.index(rv)] = structure.function([support_point(rv)])
    return centres


class Plausibility:
    """How plausible some points are, in logs; -inf where the event does not hold.

    The density of a child such as a random walk grows without bound as its scale goes to 0, in a
    funnel that holds no mass. So it is taken relative to that at its centre, which gives the
    density of the non-centred form.
    """

    def __init__(self, case: Setting) -> None:
        self.case, structure = case, case.structure
        self._children = [
            (k, centre, structure.function([log_densities(structure, [rv])[0].sum()]))
            for k, centre in _children(case).items()
            # A transform, such as a logarithm, takes the scale out of the density already.
            if (rv := structure.free[k]).dtype.startswith("float")
            and structure.model.rvs_to_transforms[rv] is None
        ]

    def __call__(self, z: Array) -> Array:
        problem = self.case.sets.problem
        heights = problem.log_capacity(z)
        at = np.flatnonzero(heights > -np.inf)
        heights[at[~(self.case.margin.at(problem, z[at]) >= 0)]] = -np.inf
        for k, centre, density in self._children if len(at) else ():
            values = self.case.coordinates.values(z[at])
            values[k] = np.broadcast_to(centre(*values)[0], values[k].shape)
            heights[at] -= np.nan_to_num(density(*values)[0], posinf=0, neginf=0)
        return heights


def _allowed(sets: SetDistribution, place: Array) -> Array:
    return sets.problem.nearest_allowed(sets.stretch.back(place), np.random.default_rng(0))


def best_of(plausibility: Plausibility, z: Array) -> DesignPoint | None:
    """Return the most plausible of these points at which the event holds."""
    if not len(z) or (heights := plausibility(z)).max() == -np.inf:
        return None
    return DesignPoint(z[heights.argmax()], heights.max())


def maximised(
    plausibility: Plausibility, starts: Array, rng: np.random.Generator
) -> DesignPoint | None:
    """Climb within the event by differential evolution; None if no start lies in it."""
    sets, heights = plausibility.case.sets, plausibility(starts)
    order = np.argsort(-heights)[: min((heights > -np.inf).sum(), _CLIMBERS)]
    if not len(order):
        return None
    places = sets.stretch(starts[order])
    # A few starts are joined by points on the way to the middle, which give them a scale.
    places = np.resize(places, (_CLIMBERS, places.shape[1]))
    places[len(order) :] *= rng.random(places[len(order) :].shape)
    ends = np.minimum(places.min(0), 0) - _ROOM, np.maximum(places.max(0), 0) + _ROOM
    found = optimize.differential_evolution(
        lambda table: -plausibility(_allowed(sets, table.T)),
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
    best = DesignPoint(starts[order[0]], heights[order[0]])
    return (
        DesignPoint(_allowed(sets, found.x[None])[0], -found.fun)
        if -found.fun > best.log_density
        else best
    )


def missed_failure_mode(plausibility: Plausibility, reached: Array) -> DesignPoint | None:
    """Return a plausible point of a way to fail that leads at none of the `reached` points.

    Sets climb toward the event by the way that is nearest at first, and can miss a steeper one.
    So each way's own margin is followed along its regression line, until it fails.
    """
    sets = plausibility.case.sets
    pilot = sets.pilot[:: -(-len(sets.pilot) // _REGRESSED)]
    for target in plausibility.case.margin.ways:

        def margins(z: Array, target: Target = target) -> Array:
            return target.function(np.pad(sets.problem.within_hull(z), ((0, 0), (0, 1))))

        is_defined = np.isfinite(usual := margins(pilot)).all(1)
        whole, usual = usual[is_defined, :1], usual[is_defined, 1:]
        # Options that can exceed the margin are conditions which must all hold.
        if len(usual) < 2 or not ((usual <= whole) | np.isclose(usual, whole)).all():
            continue
        spread = np.maximum(usual.std(0), TINY)
        ways = np.argsort(-usual.mean(0) / spread)[:_WAYS]
        places = sets.stretch(pilot[is_defined])
        gradients = ((usual - usual.mean(0)) / spread)[:, ways].T @ places / len(places)
        lines = np.median(places, axis=0) + gradients[:, None] * _DEVIATIONS[:, None]
        maxima = [
            best_of(plausibility, z[margins(z)[:, 1 + way] >= 0])
            for way, z in zip(ways, map(partial(_allowed, sets), lines), strict=True)
        ]
        if not any(maxima):
            continue
        shares = special.softmax([peak.log_density if peak else -np.inf for peak in maxima])
        shares[np.isin(ways, margins(reached)[:, 1:].argmax(1))] = 0
        if shares.max() > _WEIGHTY_WAY:
            return maxima[shares.argmax()]
    return None


def _some(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Mark from one coordinate of each point to all of them, evenly in the logarithm."""
    return rng.random(shape) < shape[1] ** -rng.random((shape[0], 1))


def scattered(sets: SetDistribution, rng: np.random.Generator) -> Array:
    """Return likely points, with some coordinates moved anywhere that the priors allow."""
    problem, shape = sets.problem, (_SCATTERED, sets.pilot.shape[1])
    lower, upper = problem.bulk
    reach = np.clip([lower - (upper - lower) / 2, upper + (upper - lower) / 2], *problem.hull)
    far = sets.stretch.back(_WIDE * rng.standard_normal(shape))
    far = with_x(far, rng.uniform(reach[0], reach[1], (_SCATTERED, problem.d)))
    z = np.where(_some(shape, rng), far, sets.pilot[rng.integers(len(sets.pilot), size=_SCATTERED)])
    return _allowed(sets, sets.stretch(z))


def _along(sets: SetDistribution, axes: Array, lines: Array) -> Array:
    """Return the precise priors' log-density where one coordinate of a likely point runs a line."""
    heights = np.empty(lines.shape)
    for part in chunks(len(axes), lines.shape[1] * sets.pilot.shape[1], LARGE_CHUNK):
        z = np.tile(sets.pilot[0], (*lines[part].shape, 1))
        z[np.arange(len(z)), :, axes[part]] = lines[part]
        heights[part] = sets.problem.log_precise(z.reshape(-1, z.shape[2])).reshape(z.shape[:2])
    return np.where(np.isnan(heights), -np.inf, heights)


def at_far_modes(sets: SetDistribution, margin: Margin, rng: np.random.Generator) -> Array:
    """Return points with one precise variable at a further mode of its prior.

    No walk crosses a wide valley to a narrow mode, however flat the law is made.
    """
    d, length = sets.problem.d, sets.pilot.shape[1]
    if not len(axes := (d + np.flatnonzero(margin.plain.uses[d:length])).repeat(2)):
        return sets.pilot[:0]
    count = np.clip(_SCAN_BUDGET // (len(axes) * length), _ZOOM, _SCANNED)
    steps = sets.stretch.scale[axes] * np.resize([-1, 1], len(axes))
    lines = sets.stretch.centre[axes, None] + steps[:, None] * np.logspace(*_DECADES, count)
    heights = _along(sets, axes, lines)
    inner = heights[:, 1:-1]
    line, at = np.nonzero((inner > heights[:, :-2]) & (inner >= heights[:, 2:]))
    if not len(kept := np.argsort(-inner[line, at])[:_MODES]):
        return sets.pilot[:0]
    line, at = line[kept], at[kept] + 1
    axes, modes = axes[line], lines[line, at]
    reach = lines[line, at + 1] - modes
    for _ in range(_ZOOMS):
        lines = modes[:, None] + reach[:, None] * np.linspace(-1, 1, _ZOOM)
        modes = lines[np.arange(len(axes)), _along(sets, axes, lines).argmax(1)]
        reach *= 2 / (_ZOOM - 1)
    z = np.concatenate([rng.choice(sets.pilot, _SCATTERED), scattered(sets, rng)])
    which = rng.integers(len(axes), size=len(z))
    z[np.arange(len(z)), axes[which]] = modes[which]
    return z


def in_scenarios(case: Setting, rng: np.random.Generator) -> Array:
    """Return points at which far values of precise parents have carried a child across a valley.

    A child that has no score stays behind when a walk moves its parent, so the move is refused.
    Here it keeps its distance from its prior's `support_point`.
    """
    sets, structure, coordinates = case.sets, case.structure, case.coordinates
    free, owner = structure.free, np.repeat(np.arange(len(structure.free)), coordinates.sizes)
    if not (centres := _children(case)):
        return sets.pilot[:0]

    def centred(z: Array, k: int) -> Array:
        values = coordinates.values(z)
        values[k] = np.broadcast_to(centres[k](*values)[0], values[k].shape)
        return flatten(structure.unconstrained(values), len(z))[:, owner == k]

    inputs = [value for k in centres for value in free[k].owner.inputs]
    parents = depends_on(inputs, structure.precise, structure.model.basic_RVs)
    axes = np.isin(owner, [free.index(rv) for rv in parents])
    usual = rng.choice(sets.pilot, _SCATTERED)
    far = sets.stretch.back(_WIDE * rng.standard_normal(usual.shape))
    z, carried = usual.copy(), np.zeros(usual.shape)
    z[:, axes] = np.where(_some(z[:, axes].shape, rng), far[:, axes], z[:, axes])
    for k in centres:
        # An index must be found possible before a child reads it.
        if len(at := np.flatnonzero(coordinates.log_precise(z + carried) > -np.inf)):
            carried[np.ix_(at, owner == k)] = centred((z + carried)[at], k) - centred(usual[at], k)
    lengths = (np.abs(carried) / sets.stretch.scale).max(1)
    return (z + carried)[np.isfinite(lengths) & (lengths > _VALLEY)]
