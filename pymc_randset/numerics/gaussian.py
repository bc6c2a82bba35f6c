"""The cloud's location and shape, which set every scale and proposal that the samplers use."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_randset.common import Array

#: Degrees of freedom of the Student-t proposal: heavier tails than any usual posterior.
FREEDOM = 9.0
#: Correlations are shrunk by this share, to keep them invertible. Fewer distinct points than this
#: many a dimension would confine the chains to their span, and are shrunk by the larger share.
_RIDGE = 1e-11
_FEW_POINTS = 5
_WIDE_RIDGE = 0.1


@dataclass(frozen=True)
class GaussianApproximation:
    mean: Array
    sd: Array
    #: The correlation matrix, its Cholesky factor and its inverse.
    correlation: Array
    root: Array
    precision: Array

    @classmethod
    def fit(cls, points: Array, fallback_sd: Array) -> "GaussianApproximation":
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
        return cls(
            mean, sd, correlation, np.linalg.cholesky(correlation), np.linalg.inv(correlation)
        )

    @property
    def conditional_sd(self) -> Array:
        """How far each coordinate can move while the others stay."""
        return self.sd / np.sqrt(np.diag(self.precision))

    def whiten(self, shifts: Array) -> Array:
        """Return displacements of the leading coordinates in units where the cloud is round."""
        size = shifts.shape[-1]
        return (shifts / self.sd[:size]) @ np.linalg.inv(self.root[:size, :size]).T

    def directions(self, white: Array) -> Array:
        """Turn directions in the round units into directions in standard deviations."""
        size = white.shape[-1]
        return white @ np.linalg.inv(self.root[:size, :size])

    def gain(self, fixed: Array) -> Array:
        """Regress all coordinates on the `fixed` leading ones: (points, all, leading)."""
        size = fixed.shape[1]
        among = np.where(
            fixed[:, :, None] & fixed[:, None, :], self.correlation[:size, :size], np.eye(size)
        )
        gain = (self.correlation[:, :size] * fixed[:, None, :]) @ np.linalg.inv(among)
        gain[:, :size] = np.where(fixed[:, :, None], np.eye(size), gain[:, :size])
        return gain

    def student(self, count: int, among: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return draws of some coordinates from the fitted Student-t, and their log-density."""
        root, size = np.linalg.cholesky(self.correlation[np.ix_(among, among)]), len(among)
        white = rng.standard_normal((count, size)) * np.sqrt(
            FREEDOM / rng.chisquare(FREEDOM, (count, 1))
        )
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
