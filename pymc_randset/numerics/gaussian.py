"""A Gaussian approximation to a sample, for setting scales and making proposals.

It matches the sample's mean and covariance, and is always invertible, even if the sample is
degenerate. Two kinds of unit appear. *Standardised* coordinates are divided by their standard
deviations. *Whitened* coordinates are decorrelated too, so that the approximation is a standard
normal in them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_randset.common import Array

#: Degrees of freedom of the Student-t proposal: heavier tails than any usual posterior.
FREEDOM = 9.0
#: Correlations are shrunk by this share, to keep their matrix invertible.
_RIDGE = 1e-11
#: A sample is too small for its correlations if it has at most this many distinct points for each
#: dimension. Proposals fitted to it would be confined to the span of those points.
_FEW_POINTS = 5
#: The correlations of such a sample are shrunk by this share instead.
_WIDE_RIDGE = 0.1


@dataclass(frozen=True)
class GaussianApproximation:
    """A multivariate normal, held as means, standard deviations and correlations."""

    mean: Array
    sd: Array
    #: The correlation matrix, its Cholesky factor and its inverse.
    correlation: Array
    root: Array
    precision: Array

    @classmethod
    def fit(cls, points: Array, fallback_sd: Array) -> "GaussianApproximation":
        """Fit to (points, coordinates). A coordinate that never varies gets its `fallback_sd`."""
        mean, sd = points.mean(0), points.std(0)
        stuck = np.ptp(points, axis=0) == 0
        sd = np.where(stuck, fallback_sd, sd)
        standard = np.where(stuck, 0.0, (points - mean) / sd)
        size = points.shape[1]
        count = len(np.unique(standard[:, np.argmin(stuck)]))
        ridge = _RIDGE if count > _FEW_POINTS * size else _WIDE_RIDGE
        correlation = (1 - ridge) * standard.T @ standard / len(points)
        np.fill_diagonal(correlation, 1.0)
        return cls.of(mean, sd, correlation)

    @classmethod
    def of(cls, mean: Array, sd: Array, correlation: Array) -> "GaussianApproximation":
        """Build the approximation from its moments."""
        return cls(
            mean, sd, correlation, np.linalg.cholesky(correlation), np.linalg.inv(correlation)
        )

    @property
    def conditional_sd(self) -> Array:
        """The standard deviation of each coordinate, given all the others."""
        return self.sd / np.sqrt(np.diag(self.precision))

    def whiten(self, shifts: Array) -> Array:
        """Return displacements, (..., k), of the first k coordinates in whitened coordinates."""
        size = shifts.shape[-1]
        return (shifts / self.sd[:size]) @ np.linalg.inv(self.root[:size, :size]).T

    def directions(self, white: Array) -> Array:
        """Convert directions, (..., k), from whitened coordinates to standardised ones.

        A direction here is the gradient of a linear function, not a displacement.
        """
        size = white.shape[-1]
        return white @ np.linalg.inv(self.root[:size, :size])

    def gain(self, fixed: Array) -> Array:
        """Return the coefficients that regress all coordinates on some of the first k.

        `fixed`, (points, k), marks the regressors for each point. The result is (points,
        coordinates, k): by how much each coordinate's conditional mean follows a shift of each
        regressor, both standardised. The columns of the others are 0.
        """
        size = fixed.shape[1]
        among = np.where(
            fixed[:, :, None] & fixed[:, None, :], self.correlation[:size, :size], np.eye(size)
        )
        gain = (self.correlation[:, :size] * fixed[:, None, :]) @ np.linalg.inv(among)
        gain[:, :size] = np.where(fixed[:, :, None], np.eye(size), gain[:, :size])
        return gain

    def student(self, count: int, among: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return `count` draws of the coordinates `among`, and their log-density.

        They come from the Student-t that has this mean, and this covariance as its scale matrix.
        """
        root, size = np.linalg.cholesky(self.correlation[np.ix_(among, among)]), len(among)
        normal = rng.standard_normal((count, size))
        white = normal * np.sqrt(FREEDOM / rng.chisquare(FREEDOM, (count, 1)))
        norm = (
            special.gammaln((FREEDOM + size) / 2)
            - special.gammaln(FREEDOM / 2)
            - size / 2 * np.log(FREEDOM * np.pi)
        )
        log_density = (
            norm
            - np.log(np.diag(root) * self.sd[among]).sum()
            - (FREEDOM + size) / 2 * np.log1p((white**2).sum(1) / FREEDOM)
        )
        return self.mean[among] + self.sd[among] * (white @ root.T), log_density
