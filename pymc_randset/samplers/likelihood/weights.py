"""Compute the importance weights that turn pilot draws into draws of the focal set and θ.

A pilot draw (x, θ), with a focal set A drawn given that it holds x, gives A and θ the law
``P(A) π(θ) ∫_A L``. The law that we want has ``sup_A L`` in place of the integral, so the weight is
``sup_A L / ∫_A L``.

The integral is estimated by importance sampling, with x itself among the points. Given A and θ, x
is an exact draw from the normalised likelihood. That makes the *reciprocal* of the estimate
unbiased, as a weight needs, whether the likelihood's tails are light or heavy. The construction is
this package's own; see "Likelihood evidence" in ``docs/explanation/method.md``.
"""

import numpy as np
from scipy import special, stats

from pymc_randset.common import Array
from pymc_randset.geometry.level_sets.likelihood import Iterates, root
from pymc_randset.samplers.likelihood.profile import FocalDraws, ProfileLikelihood
from pymc_randset.sources.laws import NORMAL

#: The importance points around each local maximum. A quadratic log-likelihood needs only one, and
#: these keep the weights even for others.
_POINTS = 8


def weigh(profile: ProfileLikelihood, draws: FocalDraws, rng: np.random.Generator) -> Array:
    """Return the log-weights, up to a constant, of `draws` that stand at their pilot draws.

    The draws are moved to their maxima, in place.
    """
    likelihood, d = profile.likelihood, profile.problem.d
    start = draws.z[:, :d].copy()
    iterates, owner, box = profile.maximise(draws, warm=False)
    pilot_x = start[owner]

    # Split the integral: each local maximum takes the part of its box that is nearest to it.
    first = np.searchsorted(box, box)
    count = np.bincount(box)[box]

    def is_nearest(x: Array) -> Array:
        """Return which of each maximum's points `x`, (maxima, points, d), lie in its own part."""
        best, nearest = np.full(x.shape[:2], np.inf), np.zeros(x.shape[:2], int)
        for k in range(count.max(initial=0)):
            other = first + np.minimum(k, count - 1)
            distance = (((x - iterates.x[other, None]) / profile.problem.scale) ** 2).sum(-1)
            nearest = np.where(distance < best, other[:, None], nearest)
            best = np.minimum(best, distance)
        return nearest == np.arange(len(x))[:, None]

    # Draw points around each maximum. The pilot draw replaces one of them, in the part that holds
    # it.
    in_box = ((iterates.lower <= pilot_x) & (pilot_x <= iterates.upper)).all(1)
    holds = in_box & is_nearest(pilot_x[:, None])[:, 0]
    x, log_density = _truncated_normal(iterates, pilot_x, holds, rng)

    # Beside the box that it is in, a pilot draw could not have visited one of fewer dimensions,
    # such as a single point. So only the boxes with as many dimensions as its own count.
    dimensions = (iterates.upper > iterates.lower).sum(1)
    visited = np.full(len(draws), -1)
    visited[owner[holds]] = dimensions[holds]
    is_counted = is_nearest(x) & likelihood.order.holds(x) & (dimensions == visited[owner])[:, None]
    log_ratios = np.full(is_counted.shape, -np.inf)
    counted = np.nonzero(is_counted)
    log_ratios[counted] = (
        likelihood.at(iterates.held[counted[0]], x[counted]) - log_density[counted]
    )
    log_integral = np.full(len(draws), -np.inf)
    np.logaddexp.at(
        log_integral, owner, special.logsumexp(np.nan_to_num(log_ratios, nan=-np.inf), axis=1)
    )
    return np.where(np.isfinite(log_integral), draws.log_likelihood - log_integral, -np.inf)


def _truncated_normal(
    iterates: Iterates, pilot_x: Array, holds: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return points around each maximum, (maxima, `_POINTS`, d), and their log-density.

    They come from the normal that matches the log-likelihood's local quadratic, truncated to the
    box one coordinate at a time (Geweke 1991). Where `holds`, the first point is `pilot_x` instead,
    with the density that it would have had.
    """
    free = iterates.upper > iterates.lower
    roots = root(iterates.metric, free)
    # At a maximum on a face of the box the gradient is not zero, and the mean lies outside.
    centre = iterates.x + (iterates.shape @ iterates.gradient[..., None])[..., 0]
    x = np.repeat(centre[:, None], _POINTS, axis=1)
    log_density = np.zeros(x.shape[:2])
    for k in range(x.shape[-1]):
        at = np.flatnonzero(free[:, k])
        mean, deviation = x[at, :, k], roots[at, k, k, None]
        low, high = (
            (end[at, k, None] - mean) / deviation for end in (iterates.lower, iterates.upper)
        )
        scores = NORMAL.draw_given_meets(low, high, rng)[0]
        given = (pilot_x[at, k] - mean[:, 0]) / deviation[:, 0]
        scores[:, 0] = np.where(holds[at], given, scores[:, 0])
        x[at] += scores[..., None] * roots[at, None, :, k]
        log_density[at] += stats.norm.logpdf(scores) - np.log(deviation)
        log_density[at] -= NORMAL.log_meets(low, high)
    x[holds, 0] = pilot_x[holds]
    return np.clip(x, iterates.lower[:, None], iterates.upper[:, None]), log_density
