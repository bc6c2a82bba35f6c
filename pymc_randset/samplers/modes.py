"""Look across the priors for what the pilot draws missed: other modes.

Every chain of ``pm.sample`` can settle in one mode and still show a perfect R-hat. The sets would
then lack the other modes, and the bounds be too narrow. So `find_modes` maximises the capacity
density from starts that are spread over the priors. A local maximum counts as another mode if it is
high enough to matter, and if the density dips along the straight line to the nearest pilot draw.

This is multistart, with the package's own test for a separate mode; see "The audit" in
``docs/explanation/checks.md``. It can miss a mode with a small basin. It can also take the far end
of a curved ridge for another mode. The module `precise_modes` adds starts for precise variables.

`is_unvisited` and `is_underweight` say whether drawn sets can be trusted beside such modes.
`around_modes` supplies points where the pilot draws have too few.
"""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.model.fit import Fit
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.numerics.differences import finite_differences, stepped
from pymc_randset.numerics.halton import halton_points, in_box
from pymc_randset.particles.metropolis import MetropolisKernel
from pymc_randset.particles.tempering import Tempering
from pymc_randset.samplers.capacity import at_points
from pymc_randset.samplers.precise_modes import DIP, log_volumes, precise_starts
from pymc_randset.sources.problem import Problem

#: A mode whose log-density is this far below the best pilot draw's holds no mass worth a draw.
_NEGLIGIBLE = 9.0
#: A mode may be broader than the pilot draws, and so outweigh its height, by this many logs.
_BROADEST = 9.0
#: One step of all the searches together may evaluate about this many sources.
_SEARCH_BUDGET = 2**23
#: Whatever that budget says, the number of searches lies between these.
_FEWEST_SEARCHES = 8
_MOST_SEARCHES = 40
#: The starts are chosen from a pool of this many points for each search.
_POOL = 8
#: This share of the starts are pilot draws with random signs.
_MIRRORED = 1 / 4
#: This share, those included, is taken whatever its density. The rest are the best of the pool.
_UNCHOSEN = 2 / 3
#: If there are more precise coordinates than this, a search moves only those that a scan has picked
#: out. Each costs a model call a step.
_MOST_PRECISE = 10
#: The best pilot draw is sought among at most this many.
_SAMPLE = 128
#: The usual value of each term of the log-density is its median over this many pilot draws.
_USUAL = 9
#: The line search tries these multiples of each Gauss-Newton step.
_LENGTHS = np.array([0.0, 0.003, 0.04, 0.3, 1.0, 3.0])
#: A search ends after this many steps.
_SEARCH_STEPS = 25
#: It ends sooner once a step gains no more log-density than this.
_LEAST_GAIN = 0.05
#: Gradients are clipped to this, so that their squares stay finite.
_LARGEST_GRADIENT = 1e100
#: The curvature is kept invertible by adding to its diagonal this share of itself, and this much.
_RIDGE = 1e-8
_LEAST_CURVATURE = 1e-12
#: A dip in the density is sought at this many points of a line.
_LINE = 12
#: A uniform's squared width over its variance.
_UNIFORM = 12
#: What stands for a precise coordinate's prior width, in the pilot draws' standard deviations.
_PRECISE_WIDTH = 3
#: Random-walk chains fill in the modes: up to this many for each, and about this many in all.
_WALKERS = 200
_ALL_WALKERS = 1000
#: Their steps are scaled by 10 to a power that is uniform between these.
_WALK_DECADES = (-0.5, 0.6)
#: After a burn-in, one step in three is kept.
_KEPT_STEPS = range(21, 100, 3)
#: A mode whose log-density is within this of the best pilot draw's must be near some drawn set.
WEIGHTY = 6
#: Near means within this many of the mode's own standard deviations.
_REACH = 4
#: A mode with more than this share of the mass must also get about that share of the sets.
_HEAVY = 0.02
#: Its mass is known only roughly, so this part of that share is enough.
_LEAST_FILLED = 0.5
#: The fault of a sampler that cannot reach such a mode, or cannot weigh it.
UNVISITED = (
    "The posterior has a separate mode that pm.sample did not reach, so the bounds may be too "
    "narrow or misplaced. Narrow the priors to one mode at a time, or use pm.sample_smc in place "
    "of pm.sample."
)


@dataclass
class Modes:
    """Local maxima of the capacity density that a dip separates from the pilot draws."""

    #: (modes, coordinates): their points, the highest first.
    z: Array
    #: Each one's log-density less that of the best pilot draw, corrected for their `log_volumes`.
    log_densities: Array
    #: (modes, coordinates, coordinates): a root of the covariance of a normal approximation there.
    roots: Array

    def __len__(self) -> int:
        return len(self.z)


def _terms(problem: Problem, z: Array) -> Array:
    """Return the terms of the log capacity density: each source's, and last the precise prior.

    The terms of intervals and mass functions are left at 0, since their steps and gaps would stop a
    search that follows gradients.
    """
    smooth = [group for group in problem.priors if group.law.is_smooth]
    terms = np.full((len(z), problem.size + 1), -np.inf)
    terms[:, -1] = problem.log_precise(z)
    allowed = terms[:, -1] > -np.inf
    x = z[allowed, : problem.d]
    terms[allowed, :-1] = problem.log_chances(z[allowed])[0]
    terms[allowed, : problem.d] = problem.log_terms(np.hstack([x, -x]), smooth)
    return np.where(np.isnan(terms), -np.inf, terms)


def _log_density(problem: Problem, z: Array) -> Array:
    """Return the sum of `_terms` at points `z` of any shape, (..., coordinates)."""
    flat = z.reshape(-1, z.shape[-1])
    parts = [_terms(problem, flat[part]).sum(1) for part in chunks(len(flat), 2 * problem.size)]
    return np.concatenate([*parts, []]).reshape(z.shape[:-1])


def _maximise(
    problem: Problem, z: Array, free: Array, usual: Array, is_held: Array | None = None
) -> tuple[Array, Array]:
    """Move `z` in place toward local maxima, by Gauss-Newton steps along the `free` coordinates.

    `usual` has the value of each of the `_terms` at a typical pilot draw. `is_held`, shaped like
    `z`, marks further coordinates that stay where they are. Returns the points, and their
    curvatures in standardised coordinates, (points, free, free).
    """
    gaussian, d = problem.gaussian, problem.d
    steps = problem.steps.lengths[free]
    upper_limits = np.append(problem.hull[1], np.full(z.shape[1] - d, np.inf))[free]
    curvature = np.tile(np.eye(len(free)), (len(z), 1, 1))
    active = np.arange(len(z))
    for _ in range(_SEARCH_STEPS):
        terms, gradients = finite_differences(
            lambda _, points: _terms(problem, points),
            z[active],
            free,
            stepped(z[active][:, free], steps, upper_limits),
            unit=gaussian.sd[free],
        )
        gradients = np.clip(
            np.where(np.isfinite(gradients), gradients, 0.0), -_LARGEST_GRADIENT, _LARGEST_GRADIENT
        )
        if is_held is not None:
            gradients[is_held[active][:, free]] = 0
        # Treat each term as a normal log-density. At r standard deviations out it is r² / 2 below
        # its usual value, and its gradient is r times the root of its curvature. So the squared
        # gradient over r² estimates the curvature, with no second differences.
        weighted = gradients / np.maximum(2 * (usual - terms[:, None]), 1.0)
        hessian = weighted @ gradients.transpose(0, 2, 1)
        curvature[active] = hessian + np.eye(len(free)) * (_RIDGE * hessian + _LEAST_CURVATURE)
        standardised = np.linalg.solve(curvature[active], gradients.sum(-1)[..., None])[..., 0]
        step = standardised * gaussian.sd[free]

        # That estimate is rough, so take the best of several lengths of the step, 0 among them.
        line = np.repeat(z[active, None], len(_LENGTHS), axis=1)
        line[..., free] += _LENGTHS[:, None] * step[:, None]
        line[..., :d] = np.clip(line[..., :d], *problem.hull)
        log_densities = np.column_stack([terms.sum(1), _log_density(problem, line[:, 1:])])
        z[active] = line[np.arange(len(active)), log_densities.argmax(1)]
        active = active[log_densities.max(1) - log_densities[:, 0] > _LEAST_GAIN]
        if not len(active):
            break
    return z, curvature


def has_valley(problem: Problem, start: Array, end: Array) -> Array:
    """Return whether the density dips on the straight line from each `start` to its `end`.

    The log-density must fall `DIP` below both ends. Frozen coordinates stay as at the start.
    """
    line = start[:, None] + np.linspace(0, 1, _LINE)[:, None] * (end - start)[:, None]
    line[..., : problem.d][..., problem.frozen] = start[:, None, : problem.d][..., problem.frozen]
    log_densities = _log_density(problem, line)
    return log_densities.min(1) < np.minimum(log_densities[:, 0], log_densities[:, -1]) - DIP


def no_modes(length: int) -> Modes:
    """Return an empty `Modes`, for points with `length` coordinates."""
    return Modes(np.empty((0, length)), np.empty(0), np.empty((0, length, length)))


class _Maximum(NamedTuple):
    """The end of one search."""

    z: Array
    #: The coordinates that it moved, and the density's standardised curvature along them.
    free: Array
    curvature: Array


def find_modes(fit: Fit, rng: np.random.Generator, depth: float = _NEGLIGIBLE) -> Modes:
    """Return the other modes whose log-density is at most `depth` below the best pilot draw's."""
    problem, pilot = fit.problem, fit.pilot
    d, length = problem.d, pilot.shape[1]
    moves_precise = length - d <= _MOST_PRECISE
    free = np.flatnonzero(np.append(~problem.frozen, np.full(length - d, moves_precise)))
    # With fixed noise and nothing precise, a model that is affine needs no search.
    is_affine = problem.has_constant_gradients or not d
    if length == d and (is_affine or not len(free)):
        return no_modes(length)

    count = _SEARCH_BUDGET // max(problem.size * (len(free) + len(_LENGTHS)), 1)
    count = int(np.clip(count, _FEWEST_SEARCHES, _MOST_SEARCHES))
    sample = pilot[rng.integers(len(pilot), size=min(_POOL * count, _SAMPLE))]
    maxima: list[_Maximum] = []
    # A failure of the model within a focal set is an error, since the sets would lack that part.
    # One at a far value of a precise variable is not: ``pm.sample`` gives it no density either.
    with fit.forgiving() if is_affine else nullcontext():
        if len(free) and (moves_precise or not is_affine):
            starts = _spread_starts(problem, pilot, sample, count, moves_precise, rng)
            maxima += _searched(problem, starts, free, sample, rng)
    sample = problem.nearest_allowed(sample, rng)
    best = sample[problem.log_capacity(sample).argmax()]
    with fit.forgiving():
        if length > d:
            starts, axes = precise_starts(fit, best, rng)
            maxima += _searched(
                problem, starts, np.union1d(free, axes), sample, rng, starts != best
            )
        return _separate(problem, pilot, best, maxima, depth) if maxima else no_modes(length)


def _spread_starts(
    problem: Problem,
    pilot: Array,
    sample: Array,
    count: int,
    moves_precise: bool,
    rng: np.random.Generator,
) -> Array:
    """Return up to `count` starts all over the priors. `sample` holds some pilot draws."""
    gaussian, d = problem.gaussian, problem.d
    # Fill a pool with random points of the priors' focal sets.
    pool = pilot[rng.integers(len(pilot), size=_POOL * count)]
    lower, upper = problem.box(problem.draw(pool, rng, problem.priors).thresholds)
    pool[:, :d] = in_box(lower, upper, rng.random(lower.shape), halton_points(len(pool), 1))
    some = int(_MIRRORED * count)
    # A model may be symmetric in a sign. Points of a wide prior would seldom come near such a
    # mirror image, so some starts are pilot draws with random signs.
    mirrored = np.clip(sample[:some, :d] * rng.choice([-1, 1], (some, d)), *problem.hull)
    pool[:some, :d] = np.where(problem.frozen, pool[:some, :d], mirrored)
    # Half of the pool also gets precise coordinates that are spread widely about zero.
    if moves_precise:
        pool[::2, d:] = (
            rng.standard_normal(pool[::2, d:].shape) * (np.abs(gaussian.mean) + 2 * gaussian.sd)[d:]
        )

    # The best points of the pool may all lie in the known mode. So most starts are taken as they
    # come, provided that they are possible, and only the rest by their density.
    log_densities = _log_density(problem, pool)
    unchosen = slice(int(_UNCHOSEN * count))
    log_densities[unchosen] = np.where(log_densities[unchosen] > -np.inf, np.inf, -np.inf)
    chosen = np.argsort(-log_densities, kind="stable")[:count]
    return pool[chosen[log_densities[chosen] > -np.inf]]


def _searched(
    problem: Problem,
    starts: Array,
    free: Array,
    sample: Array,
    rng: np.random.Generator,
    is_held: Array | None = None,
) -> list[_Maximum]:
    """Maximise from each start along the `free` coordinates. `sample` holds some pilot draws.

    The coordinates that `is_held` marks are released only after the others have adapted to them.
    Otherwise the first step may undo what made the start different, and return to the known mode.
    """
    if not (len(starts) and len(free)):
        return []
    usual = np.median(_terms(problem, sample[:_USUAL]), axis=0)
    searches = []
    for part in chunks(len(starts), problem.size * (len(free) + 1), LARGE_CHUNK):
        if is_held is not None:
            _maximise(problem, starts[part], free, usual, is_held[part])
        searches.append(_maximise(problem, starts[part], free, usual))
    z, curvatures = (np.concatenate(values) for values in zip(*searches, strict=True))
    # The searches ignore the gaps between focal sets, so their ends are moved to where the priors
    # allow.
    ends = zip(problem.nearest_allowed(z, rng), curvatures, strict=True)
    return [_Maximum(point, free, curvature) for point, curvature in ends]


def _separate(
    problem: Problem, pilot: Array, best: Array, maxima: list[_Maximum], depth: float
) -> Modes:
    """Return those maxima that are other modes, judged against `best`, the best pilot draw."""
    gaussian, d, length = problem.gaussian, problem.d, pilot.shape[1]
    z = np.array([maximum.z for maximum in maxima])
    log_densities = problem.log_capacity(z) - problem.log_capacity(best[None])

    # From the highest down, keep each maximum that a dip separates from the nearest pilot draw and
    # from those already kept.
    order = np.argsort(-log_densities)
    order = order[log_densities[order] > -depth - _BROADEST * (length > d)]
    white = gaussian.whiten(pilot)
    nearest = [((white - point) ** 2).sum(1).argmin() for point in gaussian.whiten(z[order])]
    order, kept = order[has_valley(problem, z[order], pilot[nearest])], []
    while len(order):
        kept.append(order[0])
        order = order[1:][has_valley(problem, z[order[1:]], z[order[:1]])]

    # Along the precise coordinates, a mode counts by its mass and not by its height.
    for k in kept:
        if len(axes := maxima[k].free[maxima[k].free >= d]):
            log_densities[k] += np.subtract(*log_volumes(problem, np.array([z[k], best]), axes))
    kept = sorted((k for k in kept if log_densities[k] > -depth), key=lambda k: -log_densities[k])

    # Fit a normal at each mode. Where the data say nothing about a direction, the priors' width
    # limits it.
    roots = np.zeros((len(kept), length, length))
    widest = np.append(np.diff(problem.bulk, axis=0)[0], _PRECISE_WIDTH * gaussian.sd[d:])
    for root, (_, free, curvature) in zip(roots, [maxima[k] for k in kept], strict=True):
        limit = _UNIFORM / (widest[free] / gaussian.sd[free]) ** 2
        covariance = np.linalg.inv(curvature + np.diag(limit))
        lower = np.linalg.cholesky((covariance + covariance.T) / 2)
        root[free[:, None], free] = gaussian.sd[free, None] * lower
    return Modes(z[kept], log_densities[kept], roots)


def is_unvisited(modes: Modes, boxes: Array, precise: Array) -> bool:
    """Whether some mode that matters (see `WEIGHTY`) lies far from all the drawn sets.

    `boxes`, (sets, d, 2), holds their ends, and `precise` their values of the other coordinates.
    """
    # No one set comes near a point in many coordinates at once, so each gets the range of all.
    ends = np.stack([precise.min(0), precise.max(0)], axis=-1)
    boxes = np.hstack([boxes, np.broadcast_to(ends, (len(boxes), *ends.shape))])
    for z, log_density, root in zip(modes.z, modes.log_densities, modes.roots, strict=True):
        reach = _REACH * np.linalg.norm(root, axis=1)
        reached = ((boxes[..., 0] - reach <= z) & (z <= boxes[..., 1] + reach)).all(1).any()
        if log_density > -WEIGHTY and not reached:
            return True
    return False


def is_underweight(modes: Modes, fit: Fit, boxes: Array, precise: Array) -> bool:
    """Whether a heavy mode has far fewer of the drawn sets than its mass calls for.

    The samplers start from the pilot draws, so a mode that those lack gets only the sets that cross
    to it. If many cross, the checks of mixing show whether enough have. If a few stray there, those
    checks see nothing. `boxes` and `precise` are as for `is_unvisited`, with one row for each set.
    """
    # One set spans all the modes that differ only in coordinates with a single focal set.
    is_drawn = np.ones(fit.pilot.shape[1], bool)
    for group in fit.problem.priors:
        is_drawn[group.sources] = group.law.is_random
    is_whole = np.repeat(fit.coordinates.whole, fit.coordinates.sizes)
    lower, upper = (np.hstack([boxes[..., end], precise]) for end in (0, 1))
    points, pilot, lower, upper = (
        np.where(is_whole, np.rint(z), z)[:, is_drawn] for z in (modes.z, fit.pilot, lower, upper)
    )
    shares = special.softmax(np.append(modes.log_densities, 0.0))[:-1]
    for z, share in zip(points, shares, strict=True):
        # A set is at the mode if it has come over half of the way from the pilot draws' range.
        beyond = np.abs(z - np.clip(z, pilot.min(0), pilot.max(0)))
        is_near = (lower - beyond / 2 < z) & (z < upper + beyond / 2)
        if share > _HEAVY and is_near[:, beyond > 0].all(1).mean() < _LEAST_FILLED * share:
            return True
    return False


def around_modes(
    problem: Problem, pilot: Array, modes: Modes, power: float, rng: np.random.Generator
) -> Array:
    """Return draws from a power of the capacity density, around each mode and the pilot draws.

    They come from short random-walk Metropolis chains. A mode as high as the pilot draws gets a few
    thousand, and lower ones fewer. Without modes there are none at all.
    """
    if not len(modes):
        return pilot[:0]
    # Share the chains out by the tempered density. The last group starts from pilot draws.
    shares = np.append(np.exp(np.minimum(modes.log_densities, 0) * power), 1.0)
    walkers = np.ceil(min(_WALKERS, _ALL_WALKERS / shares.sum()) * shares).astype(int)
    which = np.repeat(np.arange(len(shares)), walkers)
    z = np.concatenate(
        [
            modes.z[which[which < len(modes)]],
            pilot[rng.integers(len(pilot), size=(which == len(modes)).sum())],
        ]
    )
    pilot_root = problem.gaussian.sd[:, None] * problem.gaussian.root
    pilot_root[: problem.d][problem.frozen] = 0
    roots = np.concatenate([modes.roots, pilot_root[None]])[which]

    def random_walk(z: Array, rng: np.random.Generator) -> tuple[Array, float]:
        size = 10 ** rng.uniform(*_WALK_DECADES, (len(z), 1))
        return z + size * (roots @ rng.standard_normal((*z.shape, 1)))[..., 0], 0.0

    kernel = MetropolisKernel(partial(at_points, problem), random_walk, Tempering(power))
    particles, visited = at_points(problem, z), [modes.z]
    for turn in range(_KEPT_STEPS.stop):
        kernel.step(particles, rng)
        if turn in _KEPT_STEPS:
            visited.append(particles.z.copy())
    return np.concatenate(visited)
