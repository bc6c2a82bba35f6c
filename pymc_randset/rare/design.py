"""Find an event's design point, and look for failure modes that the particles missed.

The *design point* is the most plausible point at which the event holds, and tells the user how the
failure would come about. It is the design point of structural reliability (Hasofer and Lind 1974),
with the capacity density in place of a probability density. An event may have corners and several
parts, so the density is maximised by differential evolution (Storn and Price 1997).

The same density serves to check the estimate, whose error cannot show a part of the event that no
particle reached. So we look for such parts by other means: all over the priors (`scattered`), along
each failure mode that the event's graph shows (`missed_failure_mode`), in the far modes of a prior
(`at_far_modes`), and where a rare scenario moves a variable a long way (`in_scenarios`). None of
these changes the estimate. A point that they find does lie in the event, but finding none proves
nothing. They are the package's own: see "Rare events" in ``docs/explanation/tails.md``.

Points `z` are (points, coordinates), on the sampler's scale. A *position* is a point in the
coordinates of `SetDistribution.stretch`, where the pilot draws have median 0, unit spread and short
tails. A *stretched deviation* is one unit of those.
"""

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
from pymc_randset.rare.problem import RareEventProblem
from pymc_randset.samplers.tempered.base import SetDistribution
from pymc_randset.sources.problem import with_x

#: Differential evolution keeps this many points, for at most this many generations.
_POPULATION = 48
_GENERATIONS = 100
#: It ends sooner once the standard deviation of their log-densities is this small.
_SETTLED = 2e-3
#: It may go this many stretched deviations beyond its starts and the pilot draws' median.
_ROOM = 2.0
#: The event is also sought at this many points all over the priors.
_SCATTERED = 1000
#: At those points a precise variable is drawn with a spread of this many stretched deviations.
_WIDE = 6.0
#: A precise prior is scanned for modes at distances between these powers of ten of its deviation.
_DECADES = (0, 7)
#: The points of that scan on each side. They are 1% apart, which meets a mode a hundred times
#: narrower than the bulk.
_SCANNED = 1600
#: The scan has fewer points if they would hold more than this many numbers in all.
_SCAN_BUDGET = 2**27
#: At most this many of the modes that it finds are refined, the densest first.
_FAR_MODES = 64
#: Each is refined on a grid of this many points, this many times over on ever finer grids.
_ZOOM = 21
_ZOOMS = 4
#: If its parents move a variable by over this many deviations, a valley of low density may lie
#: between where it was and where it goes.
_VALLEY = 8.0
#: At most this many failure modes are followed: those that are nearest to failing.
_FAILURE_MODES = 32
#: Their margins are regressed on at most this many pilot draws.
_REGRESSED = 4000
#: Each regression line is tried at these numbers of deviations from the median.
_DEVIATIONS = np.arange(0, 10, 0.05)
#: A failure mode that no set took counts as missed if it has this share of the plausibility of all
#: the modes. Lesser ones go untaken by luck, as among the many components of a vector.
_WEIGHTY_SHARE = 0.15


class DesignPoint(NamedTuple):
    """The most plausible point of the event that some search found."""

    z: Array
    #: The log of its plausibility times the density of its precise variables, up to a constant.
    log_density: float


def _children(question: RareEventProblem) -> dict[int, BatchFunction]:
    """Return a function for the centre of each precise variable that has precise parents.

    The keys are places in ``structure.free``. The centre is PyMC's `support_point`, given the
    values of all the free variables. A variable that has none is left out.
    """
    structure, centres = question.structure, {}
    for rv in structure.precise:
        if depends_on(rv.owner.inputs, structure.precise, structure.model.basic_RVs):
            with suppress(NotImplementedError):
                centres[structure.free.index(rv)] = structure.function([support_point(rv)])
    return centres


class Plausibility:
    """The function that the design point maximises. It maps points to one value each.

    That value is the log of the capacity density: a point's plausibility, times the density of its
    precise variables. It is -inf where the event does not hold, or its margin is undefined.

    One correction is needed. The density of a child such as a random walk grows without bound as
    its scale goes to 0, in a funnel that holds no mass but would draw the maximum in. So it is
    divided by the density at the child's centre, which gives the density of the non-centred form.
    """

    def __init__(self, question: RareEventProblem) -> None:
        self.question, structure = question, question.structure
        self._children = [
            (k, centre, structure.function([log_densities(structure, [rv])[0].sum()]))
            for k, centre in _children(question).items()
            # A transform, such as a logarithm, takes the scale out of the density already.
            if (rv := structure.free[k]).dtype.startswith("float")
            and structure.model.rvs_to_transforms[rv] is None
        ]

    def __call__(self, z: Array) -> Array:
        problem = self.question.sets.problem
        log_density = problem.log_capacity(z)
        possible = np.flatnonzero(log_density > -np.inf)
        in_event = self.question.margin.at(problem, z[possible]) >= 0
        log_density[possible[~in_event]] = -np.inf
        for k, centre, log_child in self._children if len(possible) else ():
            values = self.question.coordinates.values(z[possible])
            values[k] = np.broadcast_to(centre(*values)[0], values[k].shape)
            log_density[possible] -= np.nan_to_num(log_child(*values)[0], posinf=0, neginf=0)
        return log_density


def _allowed(sets: SetDistribution, positions: Array) -> Array:
    """Return the points at some positions, moved to the nearest that the priors allow."""
    return sets.problem.nearest_allowed(sets.stretch.back(positions), np.random.default_rng(0))


def best_of(plausibility: Plausibility, z: Array) -> DesignPoint | None:
    """Return the most plausible of these points that lies in the event; None if none does."""
    if not len(z) or (log_density := plausibility(z)).max() == -np.inf:
        return None
    return DesignPoint(z[log_density.argmax()], log_density.max())


def maximised(
    plausibility: Plausibility, starts: Array, rng: np.random.Generator
) -> DesignPoint | None:
    """Search for the design point from the best of some `starts`; None if none lies in the event.

    The result is never less plausible than the best start.
    """
    sets, log_density = plausibility.question.sets, plausibility(starts)
    order = np.argsort(-log_density)[: min((log_density > -np.inf).sum(), _POPULATION)]
    if not len(order):
        return None
    positions = sets.stretch(starts[order])
    # Differential evolution steps by the differences between its points. So if the starts are few,
    # we add points between them and the median, which give those steps a scale.
    positions = np.resize(positions, (_POPULATION, positions.shape[1]))
    positions[len(order) :] *= rng.random(positions[len(order) :].shape)
    limits = np.minimum(positions.min(0), 0) - _ROOM, np.maximum(positions.max(0), 0) + _ROOM
    result = optimize.differential_evolution(
        lambda table: -plausibility(_allowed(sets, table.T)),
        optimize.Bounds(*limits),
        strategy="currenttobest1bin",
        maxiter=_GENERATIONS,
        tol=0,
        atol=_SETTLED,
        recombination=0.9,
        rng=rng,
        polish=False,
        init=positions,
        updating="deferred",
        vectorized=True,
    )
    best = DesignPoint(starts[order[0]], log_density[order[0]])
    if -result.fun > best.log_density:
        return DesignPoint(_allowed(sets, result.x[None])[0], -result.fun)
    return best


def missed_failure_mode(plausibility: Plausibility, reached: Array) -> DesignPoint | None:
    """Return a plausible point of a failure mode that no set took, or None if there is none.

    A set took the mode whose margin is greatest at one of its points in `reached`. Subset
    simulation leads the sets along the mode that is nearest to failing at first, and can miss one
    whose margin starts lower but rises faster. So each mode's own margin is regressed on the
    coordinates, and followed in that direction until it fails.
    """
    sets = plausibility.question.sets
    pilot = sets.pilot[:: -(-len(sets.pilot) // _REGRESSED)]
    for target in plausibility.question.margin.failure_modes:

        def margins(z: Array, target: Target = target) -> Array:
            """Return the event's margin and then each mode's: (points, 1 + modes)."""
            return target.function(np.pad(sets.problem.within_hull(z), ((0, 0), (0, 1))))

        is_defined = np.isfinite(by_mode := margins(pilot)).all(1)
        overall, by_mode = by_mode[is_defined, :1], by_mode[is_defined, 1:]
        # An option whose margin can exceed the event's is no failure mode, but one of several
        # conditions that must all hold.
        if len(by_mode) < 2 or not ((by_mode <= overall) | np.isclose(by_mode, overall)).all():
            continue

        # The positions have about unit variance, so covariances serve as regression slopes.
        spread = np.maximum(by_mode.std(0), TINY)
        nearest = np.argsort(-by_mode.mean(0) / spread)[:_FAILURE_MODES]
        positions = sets.stretch(pilot[is_defined])
        slopes = ((by_mode - by_mode.mean(0)) / spread)[:, nearest].T @ positions / len(positions)
        lines = np.median(positions, axis=0) + slopes[:, None] * _DEVIATIONS[:, None]

        # Compare the modes by the most plausible point on each one's line at which it fails.
        maxima = [
            best_of(plausibility, z[margins(z)[:, 1 + mode] >= 0])
            for mode, z in zip(nearest, map(partial(_allowed, sets), lines), strict=True)
        ]
        if not any(maxima):
            continue
        shares = special.softmax([point.log_density if point else -np.inf for point in maxima])
        shares[np.isin(nearest, margins(reached)[:, 1:].argmax(1))] = 0
        if shares.max() > _WEIGHTY_SHARE:
            return maxima[shares.argmax()]
    return None


def _some_coordinates(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Return a random mask, (points, coordinates), of the coordinates to change in each point.

    An event may need one extreme coordinate or many. So the expected number that are marked runs
    from one to all of them, evenly in its logarithm.
    """
    return rng.random(shape) < shape[1] ** -rng.random((shape[0], 1))


def scattered(sets: SetDistribution, rng: np.random.Generator) -> Array:
    """Return pilot draws with some of their coordinates moved anywhere that the priors allow."""
    problem, shape = sets.problem, (_SCATTERED, sets.pilot.shape[1])
    # Set-valued coordinates are uniform over twice their bulk, and precise ones widely normal.
    lower, upper = problem.bulk
    reach = np.clip([lower - (upper - lower) / 2, upper + (upper - lower) / 2], *problem.hull)
    far = sets.stretch.back(_WIDE * rng.standard_normal(shape))
    far = with_x(far, rng.uniform(reach[0], reach[1], (_SCATTERED, problem.d)))
    is_far = _some_coordinates(shape, rng)
    z = np.where(is_far, far, sets.pilot[rng.integers(len(sets.pilot), size=_SCATTERED)])
    return _allowed(sets, sets.stretch(z))


def _log_prior_along(sets: SetDistribution, axes: Array, lines: Array) -> Array:
    """Return the precise priors' log-density along some lines through the first pilot draw.

    On line k, the coordinate ``axes[k]`` takes the values ``lines[k]``. The result has the shape of
    `lines`, (lines, values), with -inf in place of NaN.
    """
    log_density = np.empty(lines.shape)
    for part in chunks(len(axes), lines.shape[1] * sets.pilot.shape[1], LARGE_CHUNK):
        z = np.tile(sets.pilot[0], (*lines[part].shape, 1))
        z[np.arange(len(z)), :, axes[part]] = lines[part]
        log_density[part] = sets.problem.log_precise(z.reshape(-1, z.shape[2])).reshape(z.shape[:2])
    return np.where(np.isnan(log_density), -np.inf, log_density)


def at_far_modes(sets: SetDistribution, margin: Margin, rng: np.random.Generator) -> Array:
    """Return points that each have one precise coordinate at a far mode of its prior.

    No kernel crosses a wide valley to a narrow mode, however much the distribution is tempered. So
    such modes are found by a scan. The other coordinates are those of pilot draws or of `scattered`
    points. The result is empty if the scan finds no mode.
    """
    d, length = sets.problem.d, sets.pilot.shape[1]
    # Scan each precise coordinate that the event reads, outward on both sides of its median.
    if not len(axes := (d + np.flatnonzero(margin.plain.uses[d:length])).repeat(2)):
        return sets.pilot[:0]
    count = np.clip(_SCAN_BUDGET // (len(axes) * length), _ZOOM, _SCANNED)
    steps = sets.stretch.scale[axes] * np.resize([-1, 1], len(axes))
    lines = sets.stretch.centre[axes, None] + steps[:, None] * np.logspace(*_DECADES, count)
    log_density = _log_prior_along(sets, axes, lines)

    # Keep the densest local maxima. The scan may only have grazed them, so zoom in on each.
    inner = log_density[:, 1:-1]
    line, place = np.nonzero((inner > log_density[:, :-2]) & (inner >= log_density[:, 2:]))
    if not len(kept := np.argsort(-inner[line, place])[:_FAR_MODES]):
        return sets.pilot[:0]
    line, place = line[kept], place[kept] + 1
    axes, modes = axes[line], lines[line, place]
    half_width = lines[line, place + 1] - modes
    for _ in range(_ZOOMS):
        lines = modes[:, None] + half_width[:, None] * np.linspace(-1, 1, _ZOOM)
        modes = lines[np.arange(len(axes)), _log_prior_along(sets, axes, lines).argmax(1)]
        half_width *= 2 / (_ZOOM - 1)

    z = np.concatenate([rng.choice(sets.pilot, _SCATTERED), scattered(sets, rng)])
    which = rng.integers(len(axes), size=len(z))
    z[np.arange(len(z)), axes[which]] = modes[which]
    return z


def in_scenarios(question: RareEventProblem, rng: np.random.Generator) -> Array:
    """Return points at which far values of precise parents have carried a child a long way.

    An example is a rare scenario that sets the mean of a load. Unless the child is written as a
    normal score, it stays behind when a kernel moves its parent. The move is then refused, and the
    particles never enter the scenario. Here the child goes along: it keeps its distance from its
    prior's `support_point`. Only points at which some child moved by over `_VALLEY` are returned.
    """
    sets, structure, coordinates = question.sets, question.structure, question.coordinates
    free, owner = structure.free, np.repeat(np.arange(len(structure.free)), coordinates.sizes)
    if not (centres := _children(question)):
        return sets.pilot[:0]

    def centred(z: Array, k: int) -> Array:
        """Return the coordinates of variable k at its centre, given its parents in `z`."""
        values = coordinates.values(z)
        values[k] = np.broadcast_to(centres[k](*values)[0], values[k].shape)
        return flatten(structure.unconstrained(values), len(z))[:, owner == k]

    # Start from pilot draws, and give some of the parents far values.
    inputs = [value for k in centres for value in free[k].owner.inputs]
    parents = depends_on(inputs, structure.precise, structure.model.basic_RVs)
    is_parent = np.isin(owner, [free.index(rv) for rv in parents])
    usual = rng.choice(sets.pilot, _SCATTERED)
    far = sets.stretch.back(_WIDE * rng.standard_normal(usual.shape))
    z, shift = usual.copy(), np.zeros(usual.shape)
    is_far = _some_coordinates(z[:, is_parent].shape, rng)
    z[:, is_parent] = np.where(is_far, far[:, is_parent], z[:, is_parent])

    # Shift each child by as much as its centre moved. It may be the parent of a later one.
    for k in centres:
        # A parent may be an index, which must be found possible before a child reads it.
        if len(possible := np.flatnonzero(coordinates.log_precise(z + shift) > -np.inf)):
            moved_by = centred((z + shift)[possible], k) - centred(usual[possible], k)
            shift[np.ix_(possible, owner == k)] = moved_by
    lengths = (np.abs(shift) / sets.stretch.scale).max(1)
    return (z + shift)[np.isfinite(lengths) & (lengths > _VALLEY)]
