"""Look across the priors for what the cloud missed: other modes, and narrow focal sets.

Every chain of ``pm.sample`` can settle in one mode and still show a perfect R-hat.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_randset.common import Array
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.numerics.differences import finite_differences, stepped
from pymc_randset.particles.metropolis import MetropolisKernel
from pymc_randset.particles.tempering import Tempering
from pymc_randset.samplers.capacity import at_points
from pymc_randset.sources.laws import CurveLaw, FocalLaw
from pymc_randset.sources.problem import Problem

#: A mode this many natural logs below the cloud's highest point holds no mass worth a draw.
_NEGLIGIBLE = 9.0
#: The climbs: as many as this many sources allow for each step, within these limits.
_CLIMB_BUDGET = 2**23
_FEWEST_CLIMBS = 8
_MOST_CLIMBS = 40
#: They start from a pool of this many points each. A share is mirrored cloud points, this share
#: in all is taken as it comes, and the rest are the highest.
_POOL = 8
_MIRRORED = 1 / 4
_UNCHOSEN = 2 / 3
#: More precise variables than this stay at the cloud's values; each costs a model call a step.
_MOST_PRECISE = 10
#: The cloud's height is that of this many of its points, and its usual terms those of this many.
_SAMPLE = 128
_USUAL = 9
#: A climb tries these lengths of each step, and ends after this many or at this gain in logs.
_LENGTHS = np.array([0.0, 0.003, 0.04, 0.3, 1.0, 3.0])
_CLIMB_STEPS = 25
_LEAST_GAIN = 0.05
#: Scores are cut off so that their squares stay finite, and the curvature is kept invertible.
_LARGEST_SCORE = 1e100
_RIDGE = 1e-8
_LEAST_CURVATURE = 1e-12
#: A valley is sought at this many points of a line.
_LINE = 12
#: A uniform's squared width over its variance, and a precise variable's width in deviations.
_UNIFORM = 12
_PRECISE_WIDTH = 3
#: Random walks fill in the modes: this many for each and in all, with steps over these decades.
#: After a burn-in, one step in three is kept.
_WALKERS = 200
_ALL_WALKERS = 1000
_WALK_DECADES = (-0.5, 0.6)
_KEPT_STEPS = range(21, 100, 3)
#: A focal set under this share of the cloud's deviation is narrow, and should hold this many
#: points. Each missed set gets at least its ends and one more, and all together about this many.
_NARROW = 0.05
_ENOUGH_POINTS = 200
_FEWEST_ADDED = 3
_MOST_ADDED = 8000
#: A mode within this many logs of the cloud's top must lie within this many of its deviations
#: from some set.
WEIGHTY = 6
_REACH = 4


@dataclass
class Modes:
    """Peaks of the cloud's density that a valley separates from the cloud."""

    z: Array
    #: Each peak's height over the cloud's highest point, in logs, and a root of its covariance.
    log_densities: Array
    roots: Array

    def __len__(self) -> int:
        return len(self.z)


def _terms(problem: Problem, z: Array) -> Array:
    """Return the density's log-factors, leaving out the mass functions' steps and gaps."""
    smooth = [block for block in problem.priors if isinstance(block.law, CurveLaw)]
    terms = np.full((len(z), problem.size + 1), -np.inf)
    terms[:, -1] = problem.log_precise(z)
    allowed = terms[:, -1] > -np.inf
    x = z[allowed, : problem.d]
    terms[allowed, :-1] = problem.log_chances(z[allowed])[0]
    terms[allowed, : problem.d] = problem.log_terms(np.hstack([x, -x]), smooth)
    return np.where(np.isnan(terms), -np.inf, terms)


def _height(problem: Problem, z: Array) -> Array:
    flat = z.reshape(-1, z.shape[-1])
    parts = [_terms(problem, flat[part]).sum(1) for part in chunks(len(flat), 2 * problem.size)]
    return np.concatenate([*parts, []]).reshape(z.shape[:-1])


def _climb(problem: Problem, z: Array, free: Array, usual: Array) -> tuple[Array, Array]:
    """Climb by Gauss-Newton steps along the `free` coordinates; return the ends and curvatures."""
    gaussian, d = problem.gaussian, problem.d
    steps = problem.steps[free]
    top = np.append(problem.hull[1], np.full(z.shape[1] - d, np.inf))[free]
    curvature = np.tile(np.eye(len(free)), (len(z), 1, 1))
    active = np.arange(len(z))
    for _ in range(_CLIMB_STEPS):
        terms, scores = finite_differences(
            lambda _, points: _terms(problem, points),
            z[active],
            free,
            stepped(z[active][:, free], steps, top),
            unit=gaussian.sd[free],
        )
        scores = np.clip(
            np.where(np.isfinite(scores), scores, 0.0), -_LARGEST_SCORE, _LARGEST_SCORE
        )
        # A factor r standard deviations out has a score r times its curvature's root.
        weighted = scores / np.maximum(2 * (usual - terms[:, None]), 1.0)
        hessian = weighted @ scores.transpose(0, 2, 1)
        curvature[active] = hessian + np.eye(len(free)) * (_RIDGE * hessian + _LEAST_CURVATURE)
        step = (
            np.linalg.solve(curvature[active], scores.sum(-1)[..., None])[..., 0]
            * gaussian.sd[free]
        )
        line = np.repeat(z[active, None], len(_LENGTHS), axis=1)
        line[..., free] += _LENGTHS[:, None] * step[:, None]
        line[..., :d] = np.clip(line[..., :d], *problem.hull)
        heights = np.column_stack([terms.sum(1), _height(problem, line[:, 1:])])
        z[active] = line[np.arange(len(active)), heights.argmax(1)]
        active = active[heights.max(1) - heights[:, 0] > _LEAST_GAIN]
        if not len(active):
            break
    return z, curvature


def has_valley(problem: Problem, start: Array, end: Array) -> Array:
    """Return whether the density dips on the way from each `start` to its `end`."""
    line = start[:, None] + np.linspace(0, 1, _LINE)[:, None] * (end - start)[:, None]
    line[..., : problem.d][..., problem.frozen] = start[:, None, : problem.d][..., problem.frozen]
    heights = _height(problem, line)
    return heights.min(1) < np.minimum(heights[:, 0], heights[:, -1]) - 1.0


def no_modes(length: int) -> Modes:
    return Modes(np.empty((0, length)), np.empty(0), np.empty((0, length, length)))


def find_modes(
    problem: Problem, pilot: Array, rng: np.random.Generator, depth: float = _NEGLIGIBLE
) -> Modes:
    """Return the modes that lie at most `depth` logs below the cloud's highest point."""
    gaussian, d, length = problem.gaussian, problem.d, pilot.shape[1]
    moves_precise = length - d <= _MOST_PRECISE
    free = np.flatnonzero(np.append(~problem.frozen, np.full(length - d, moves_precise)))
    if problem.constant or not (d and len(free)):
        return no_modes(length)
    count = _CLIMB_BUDGET // (problem.size * (len(free) + len(_LENGTHS)))
    count = int(np.clip(count, _FEWEST_CLIMBS, _MOST_CLIMBS))
    sample = pilot[rng.integers(len(pilot), size=min(_POOL * count, _SAMPLE))]
    pool = pilot[rng.integers(len(pilot), size=_POOL * count)]
    lower, upper = problem.box(problem.sample(pool, rng, problem.priors).thresholds)
    pool[:, :d] = lower + rng.random(lower.shape) * (upper - lower)
    # A wide prior hides a mirror image near zero among its far values.
    some = int(_MIRRORED * count)
    mirrored = np.clip(sample[:some, :d] * rng.choice([-1, 1], (some, d)), *problem.hull)
    pool[:some, :d] = np.where(problem.frozen, pool[:some, :d], mirrored)
    if moves_precise:
        pool[::2, d:] = (
            rng.standard_normal(pool[::2, d:].shape) * (np.abs(gaussian.mean) + 2 * gaussian.sd)[d:]
        )
    heights = _height(problem, pool)
    unchosen = slice(int(_UNCHOSEN * count))
    heights[unchosen] = np.where(heights[unchosen] > -np.inf, np.inf, -np.inf)
    chosen = np.argsort(-heights, kind="stable")[:count]
    starts = pool[chosen[heights[chosen] > -np.inf]]
    if not len(starts):
        return no_modes(length)
    usual = np.median(_terms(problem, sample[:_USUAL]), axis=0)
    climbs = [
        _climb(problem, starts[part], free, usual)
        for part in chunks(len(starts), problem.size * (len(free) + 1), LARGE_CHUNK)
    ]
    z, curvature = (np.concatenate(values) for values in zip(*climbs, strict=True))
    z = problem.nearest_allowed(z, rng)
    heights = (
        problem.log_capacity(z) - problem.log_capacity(problem.nearest_allowed(sample, rng)).max()
    )
    order = np.argsort(-heights)
    order = order[heights[order] > -depth]
    white = gaussian.whiten(pilot)
    nearest = [((white - point) ** 2).sum(1).argmin() for point in gaussian.whiten(z[order])]
    order, kept = order[has_valley(problem, z[order], pilot[nearest])], []
    while len(order):
        kept.append(order[0])
        order = order[1:][has_valley(problem, z[order[1:]], z[order[:1]])]
    roots = np.zeros((len(kept), length, length))
    # Where the data say nothing about a direction, the priors' width limits it.
    widest = np.append(np.diff(problem.bulk, axis=0)[0], _PRECISE_WIDTH * gaussian.sd[d:])
    widest = widest[free] / gaussian.sd[free]
    covariance = np.linalg.inv(curvature[kept] + np.diag(_UNIFORM / widest**2))
    roots[:, free[:, None], free] = gaussian.sd[free, None] * np.linalg.cholesky(
        (covariance + covariance.transpose(0, 2, 1)) / 2
    )
    return Modes(z[kept], heights[kept], roots)


def is_unvisited(modes: Modes, boxes: Array) -> bool:
    """Whether a weighty mode lies away from all these boxes, (boxes, leading coordinates, 2)."""
    size = boxes.shape[1]
    for z, height, root in zip(modes.z[:, :size], modes.log_densities, modes.roots, strict=True):
        reach = _REACH * np.linalg.norm(root[:size], axis=1)
        reached = ((boxes[..., 0] - reach <= z) & (z <= boxes[..., 1] + reach)).all(1).any()
        if height > -WEIGHTY and not reached:
            return True
    return False


def around_modes(
    problem: Problem, pilot: Array, modes: Modes, power: float, rng: np.random.Generator
) -> Array:
    """Return draws from a power of the density, around each mode and the cloud; none without modes.

    A mode as high as the cloud's gets a few thousand, and lower ones fewer.
    """
    if not len(modes):
        return pilot[:0]
    shares = np.append(np.exp(np.minimum(modes.log_densities, 0) * power), 1.0)
    walkers = np.ceil(min(_WALKERS, _ALL_WALKERS / shares.sum()) * shares).astype(int)
    which = np.repeat(np.arange(len(shares)), walkers)
    z = np.concatenate(
        [
            modes.z[which[which < len(modes)]],
            pilot[rng.integers(len(pilot), size=(which == len(modes)).sum())],
        ]
    )
    own = problem.gaussian.sd[:, None] * problem.gaussian.root
    own[: problem.d][problem.frozen] = 0
    roots = np.concatenate([modes.roots, own[None]])[which]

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


def in_narrow_parts(problem: Problem, pilot: Array, rng: np.random.Generator) -> Array:
    """Return cloud points moved into each focal set that the cloud has all but missed.

    The cloud visits a focal set in proportion to its width, but the posterior does not.
    """
    added = [pilot[:0]]
    for block in problem.priors:
        if not isinstance(block.law, FocalLaw):
            continue
        parts = np.unique(block.law.parts, axis=0)
        for at in [block.sources] if block.law.joint else block.sources[:, None]:
            x, lower, upper = pilot[:, at], parts[..., 0], parts[..., 1]
            seen = np.concatenate(
                [
                    ((x >= lower[p, None]) & (x <= upper[p, None])).all(-1).sum(1)
                    for p in chunks(len(parts), x.size, LARGE_CHUNK)
                ]
            )
            narrow = (upper - lower < _NARROW * problem.scale[at]).any(1)
            missed = parts[(seen == 0) | (narrow & (seen < _ENOUGH_POINTS))]
            each = int(np.clip(_MOST_ADDED // max(len(missed), 1), _FEWEST_ADDED, _ENOUGH_POINTS))
            shares = rng.random((len(missed), each, len(at)))
            shares[:, :2] = [[0.0], [1.0]]
            points = pilot[rng.integers(len(pilot), size=len(missed) * each)]
            inside = np.minimum(
                missed[:, None, :, 0] + shares * np.diff(missed)[:, None, :, 0],
                missed[:, None, :, 1],
            )
            points[:, at] = inside.reshape(-1, len(at))
            added.append(points)
    return np.concatenate(added)
