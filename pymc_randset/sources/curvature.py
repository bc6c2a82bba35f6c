"""Estimate how steep and how curved a problem's constraints are, from a few of their gradients.

Each function takes `gradients` at a few pilot draws, (draws, constraints, d), per unit of
`Problem.scale`. The estimates guide the searches and the choice of moves; they prove nothing.
"""

import numpy as np

from pymc_randset.common import Array
from pymc_randset.numerics.gaussian import GaussianApproximation


def _whitened(gradients: Array, gaussian: GaussianApproximation) -> Array:
    d = gradients.shape[-1]
    return gradients @ gaussian.root[:d, :d]


def steepness(gradients: Array, gaussian: GaussianApproximation) -> Array:
    """Return the most that each constraint changes along a unit step in whitened coordinates."""
    return np.linalg.norm(_whitened(gradients, gaussian), axis=-1).max(0)


def rate_of_change(gradients: Array, x: Array, gaussian: GaussianApproximation) -> float:
    """Return the most that a gradient changes, as a share of itself, along a whitened unit step.

    `x` has the draws at which the gradients were taken. The result is infinite if they are too few
    to tell.
    """
    gradients = _whitened(gradients, gaussian)
    size = np.linalg.norm(gradients, axis=-1)
    differences = np.linalg.norm(np.diff(gradients, axis=0), axis=-1)
    changes = differences / np.maximum(size[1:], size.mean())
    shifts = gaussian.whiten(np.diff(x, axis=0))
    rates = np.nan_to_num(changes.max(1) / np.linalg.norm(shifts, axis=-1), nan=np.inf)
    return float(rates.max()) if len(rates) > 1 else np.inf


def similarity(gradients: Array) -> float:
    """Return how far the same constraints matter at all the draws, from 0 to 1.

    At each draw, the norms of the gradients form a vector. This is the least cosine between two of
    those vectors.
    """
    norms = np.linalg.norm(gradients, axis=-1)
    norms = norms / np.linalg.norm(norms, axis=1, keepdims=True)
    return float(np.nan_to_num(norms @ norms.T, nan=1).min())
