"""Weigh the cloud's draws into particles.

A cloud draw (x, θ) and a focal set that holds x have the law ``P(A) π(θ) ∫_A L``, so the weight is
``sup_A L / ∫_A L``. The integral is found by importance sampling with x itself among the points.
That makes its *reciprocal* unbiased, whether the likelihood's tails are light or heavy.
"""

import numpy as np
from scipy import special, stats

from pymc_randset.common import Array
from pymc_randset.geometry.level_sets.likelihood import Iterates, root
from pymc_randset.samplers.likelihood.profile import FocalDraws, ProfileLikelihood
from pymc_randset.sources.laws import NORMAL

#: The points around each peak. A quadratic needs one; these keep the weights even beyond it.
_POINTS = 8


def weigh(profile: ProfileLikelihood, draws: FocalDraws, rng: np.random.Generator) -> Array:
    """Return the log-weights of particles at their cloud points, and move them to their tops."""
    likelihood, d = profile.likelihood, profile.problem.d
    start = draws.z[:, :d].copy()
    iterates, owner, box = profile.maximise(draws, warm=False)
    own = start[owner]
    # Each peak takes the part of its box that is nearest to it.
    first = np.searchsorted(box, box)
    count = np.bincount(box)[box]

    def is_nearest(x: Array) -> Array:
        best, nearest = np.full(x.shape[:2], np.inf), np.zeros(x.shape[:2], int)
        for k in range(count.max(initial=0)):
            other = first + np.minimum(k, count - 1)
            distance = (((x - iterates.x[other, None]) / profile.problem.scale) ** 2).sum(-1)
            nearest = np.where(distance < best, other[:, None], nearest)
            best = np.minimum(best, distance)
        return nearest == np.arange(len(x))[:, None]

    in_box = ((iterates.lower <= own) & (own <= iterates.upper)).all(1)
    holds = in_box & is_nearest(own[:, None])[:, 0]
    x, log_density = _cut_normal(iterates, own, holds, rng)
    # The cloud cannot visit a part of fewer dimensions than the one that it is in.
    dimensions = (iterates.upper > iterates.lower).sum(1)
    visited = np.full(len(draws), -1)
    visited[owner[holds]] = dimensions[holds]
    counts = is_nearest(x) & likelihood.order.holds(x) & (dimensions == visited[owner])[:, None]
    ratios = np.full(counts.shape, -np.inf)
    at = np.nonzero(counts)
    ratios[at] = likelihood.at(iterates.held[at[0]], x[at]) - log_density[at]
    total = np.full(len(draws), -np.inf)
    np.logaddexp.at(total, owner, special.logsumexp(np.nan_to_num(ratios, nan=-np.inf), axis=1))
    return np.where(np.isfinite(total), draws.log_likelihood - total, -np.inf)


def _cut_normal(
    iterates: Iterates, own: Array, holds: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return points around each peak and their log-density; where `holds`, the first is `own`.

    The peak's normal is cut to the box one coordinate at a time (Geweke 1991).
    """
    free = iterates.upper > iterates.lower
    roots = root(iterates.metric, free)
    centre = iterates.x + (iterates.shape @ iterates.gradient[..., None])[..., 0]
    x = np.repeat(centre[:, None], _POINTS, axis=1)
    log_density = np.zeros(x.shape[:2])
    for k in range(x.shape[-1]):
        at = np.flatnonzero(free[:, k])
        mean, deviation = x[at, :, k], roots[at, k, k, None]
        low, high = (
            (end[at, k, None] - mean) / deviation for end in (iterates.lower, iterates.upper)
        )
        scores = NORMAL.draw(low, high, rng)[0]
        given = (own[at, k] - mean[:, 0]) / deviation[:, 0]
        scores[:, 0] = np.where(holds[at], given, scores[:, 0])
        x[at] += scores[..., None] * roots[at, None, :, k]
        log_density[at] += stats.norm.logpdf(scores) - np.log(deviation)
        log_density[at] -= NORMAL.log_meets(low, high)
    x[holds, 0] = own[holds]
    return np.clip(x, iterates.lower[:, None], iterates.upper[:, None]), log_density
