"""The weights that turn the capacity density into that of sets which are single points.

Exact readings pin each set to a point, where d of the rows bind. Summed over the choices B of those
rows, the density of that point is the capacity density times ``Σ_B |det N_B|``, where N holds each
exact row's gradient over its width. This is the Jacobian of generalised fiducial inference (Hannig
et al. 2016), and also the volume of the zonotope that the rows of N span. There are far too many
choices to add up, so the sum is estimated, without bias.
"""

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.model.fit import Fit
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.sources.problem import Problem

#: Gradients count as dependent if their Gram matrix has an eigenvalue below this share of its
#: largest.
_FLAT = 1e-14
#: A zonotope's volume is the mean of up to this many estimates. For five groups of unequal size,
#: one alone scatters by 40%.
_SEQUENCES = 4


def exact_columns(fit: Fit) -> Array:
    """Return the numbers of the exact rows' upper constraints."""
    pairs = zip(fit.problem.observed, fit.readings, strict=False)
    return np.concatenate([block.high.start + np.flatnonzero(own.exact) for block, own in pairs])


def log_volumes(problem: Problem, columns: Array, points: Array, rng: np.random.Generator) -> Array:
    """Return the log-weight of each point, given the `exact_columns`."""
    source, log_weights = problem.source[columns], np.empty(len(points))
    counts = problem.counts[source]
    for part in chunks(len(points), len(columns) * (problem.d + 1), LARGE_CHUNK):
        z = points[part]
        own = np.broadcast_to(columns, (len(z), len(columns)))
        terms, constraints = problem.log_chances(z, own)
        # A row's chance is its width on the latent's scale times the latent's density.
        rates = counts * np.exp(
            problem.log_end_density(own, constraints) - terms[:, source] / counts
        )
        gradients = problem.gradients(z, own, constraints) * rates[..., None]
        log_weights[part] = log_zonotope(np.nan_to_num(gradients, posinf=0, neginf=0), rng)
    return log_weights


def log_zonotope(vectors: Array, rng: np.random.Generator) -> Array:
    """Return the logs of unbiased estimates of ``Σ_B |det vectors[B]|``, for (points, rows, d).

    A determinant is the product of each vector's distance from the span of those before it. A
    sequence is drawn, each vector by that distance, and the sums of the distances are multiplied.
    After whitening they depend little on what was drawn, and in a plane hardly at all.
    """
    d = vectors.shape[2]
    values, axes = np.linalg.eigh(vectors.mT @ vectors)
    is_flat = ~(values[:, 0] > _FLAT * values[:, -1])
    values[is_flat] = 1
    white = (axes / np.sqrt(values[:, None])).mT @ vectors.mT
    found = [_log_sequence(white, rng) for _ in range(min(_SEQUENCES, max(d - 1, 1)))]
    total = special.logsumexp(found, 0) - np.log(len(found)) - special.gammaln(d + 1)
    return np.where(is_flat, -np.inf, total + np.log(values).sum(1) / 2)


def _log_sequence(rest: Array, rng: np.random.Generator) -> Array:
    """Draw one sequence from (points, d, rows), and return the log-product of its sums."""
    count, d, _ = rest.shape
    total = np.zeros(count)
    for left in range(d - 1, -1, -1):
        distances = np.sqrt(np.einsum("nkr,nkr->nr", rest, rest))
        total += np.log(sums := distances.sum(1))
        if left:
            chosen = (distances.cumsum(1) >= (rng.random(count) * sums)[:, None]).argmax(1)
            unit = rest[np.arange(count), :, chosen]
            # The other columns of a complete QR factor span what is perpendicular to it.
            rest = np.linalg.qr(unit[..., None], "complete")[0][..., 1:].mT @ rest
    return total
