"""Move, test and resample a whole cloud of particles at once."""

import numpy as np
from scipy import special, stats

from pymc_randset.common import Array
from pymc_randset.numerics import mixing
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.sources.problem import Problem

#: The sizes of a Crank-Nicolson step; at 1 it is a fresh draw.
_SIZES = np.array([1.0, 0.6, 0.3])
#: The best step of a random walk on a normal target, times root d (Roberts et al. 1997). Steps
#: are shrunk at random by up to this many decades, and are this share of the proposals.
_WALK_STEP = 2.4
_DECADES = 1.0
_WALKS = 0.35
#: The Pareto tail is this many weights for each root of their number (Vehtari et al. 2024).
_TAIL = 3
#: Weights that stay below this many times their mean have no tail to speak of.
_EVEN = 3.0
#: Beyond this Pareto k, importance sampling needs more draws than anyone has.
MAX_PARETO_K = 0.7
#: The chance that a round seems to drift when it does not, and the least drift that counts, in
#: standard deviations. A log-density is known only to the third.
_DRIFT_LEVEL = 1e-3
_LEAST_DRIFT = 0.02
LOG_DENSITY_ERROR = 0.005
#: A cloud that may not follow its density is moved in rounds of this many steps, at most so many.
_ROUND = 16
_MOST_ROUNDS = 20


def propose(
    gaussian: GaussianApproximation, z: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return new points and their log Hastings ratios.

    Each takes a random walk, or a Crank-Nicolson step (Cotter et al. 2013) for the normal `gaussian`.
    """
    count, white = len(z), gaussian.whiten(z - gaussian.mean)
    walks = rng.random((count, 1)) < _WALKS
    step = _WALK_STEP / np.sqrt(white.shape[1]) * 10 ** rng.uniform(-_DECADES, 0, (count, 1))
    size = np.where(walks, step, rng.choice(_SIZES, (count, 1)))
    kept = np.where(walks, 1.0, np.sqrt(1 - np.minimum(size, 1) ** 2))
    moved = kept * white + size * rng.standard_normal(white.shape)
    log_hastings = np.where(walks, 0.0, moved**2 - white**2).sum(1) / 2
    return gaussian.mean + gaussian.sd * (moved @ gaussian.root.T), log_hastings


def metropolis(
    problem: Problem,
    gaussian: GaussianApproximation,
    z: Array,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """Step under the cloud's density; return the points, and their log-density before and after.

    `gaussian` is that of the `movable` coordinates.
    """
    free = movable(problem, z)
    first = height = problem.log_capacity(z)
    for _ in range(steps):
        proposal = z.copy()
        proposal[:, free], log_hastings = propose(gaussian, z[:, free], rng)
        proposed = problem.log_capacity(proposal)
        taken = np.log(rng.random(len(z))) < proposed - height + log_hastings
        z, height = np.where(taken[:, None], proposal, z), np.where(taken, proposed, height)
    return z, first, height


def movable(problem: Problem, z: Array) -> Array:
    """Mark the coordinates of some points that are not confined to isolated values."""
    return np.append(~problem.frozen, np.ones(z.shape[1] - problem.d, bool))


def settled(problem: Problem, z: Array, rng: np.random.Generator) -> Array | None:
    """Move some of the cloud until it stops drifting; None if it did not drift to begin with.

    Draws of the right density stay as they are spread. Those of a variational fit need not.
    """
    if not (free := movable(problem, z)).any():
        return None
    z = problem.nearest_allowed(z, rng)
    for turn in range(_MOST_ROUNDS):
        gaussian, old = GaussianApproximation.fit(z[:, free], problem.gaussian.sd[free]), z
        z, before, after = metropolis(problem, gaussian, z, _ROUND, rng)
        alive = np.isfinite(before)
        traits = [
            np.column_stack([height, gaussian.whiten(points[:, free])])[alive]
            for height, points in ((before, old), (after, z))
        ]
        if not (alive.any() and drifts(traits[0], traits[1], 1)):
            return z if turn else None
    return z


def drifts(before: Array, after: Array, chains: int) -> bool:
    """Whether a round of moves changed the mean or the spread of any trait, (particles, traits)."""
    centre = np.median(before, axis=0)
    before, after = (np.hstack([v - centre, np.abs(v - centre)]) for v in (before, after))
    change = (after - before).reshape(chains, -1, before.shape[1])
    limit = -special.ndtri(_DRIFT_LEVEL / 2 / before.shape[1])
    least = np.maximum(limit * mixing.standard_error(change), _LEAST_DRIFT * after.std(0))
    return bool((np.abs(change.mean((0, 1))) > np.maximum(least, LOG_DENSITY_ERROR)).any())


def pareto_k(weights: Array) -> float:
    """Return the shape of a generalised Pareto law fitted to the largest weights."""
    tail = np.sort(weights)[-int(_TAIL * np.sqrt(len(weights))) - 1 :] / weights.mean()
    excess = tail[tail > tail[0]] - tail[0]
    if tail[-1] < _EVEN or len(excess) < 2:
        return 0.0 if tail[-1] < _EVEN else np.inf
    return float(stats.genpareto.fit(excess / np.median(excess), 0.5, floc=0, scale=1)[0])


def resample(weights: Array, rng: np.random.Generator) -> Array:
    """Resample systematically. That keeps the cloud's order, so its correlation still shows."""
    places = (np.arange(len(weights)) + rng.random()) / len(weights)
    return np.searchsorted(np.cumsum(weights)[:-1] / weights.sum(), places, side="right")
