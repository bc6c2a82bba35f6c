"""The proposal of importance sampling: a mixture of normal laws in the space of the scores.

It starts with a unit normal about each design point (Melchers 1989), which suits a flat limit
state. For a curved one, further normals are fitted to the weighted points of the event, as in the
cross-entropy method (Kurtz and Song 2013). The first ones always keep a share, as do the standard
normal and a wider one, so that a poor fit cannot leave a part of the event unsampled (Hesterberg
1995). Whatever the mixture is, the weights make the estimate unbiased.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from pymc_randset.common import Array
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.particles.adaptive import shrunk
from pymc_randset.particles.weights import effective_size, resample

#: The shares of the standard normal and of the wider one.
_STANDARD, _WIDE = 0.03, 0.05
#: This share is split evenly among the design points, whose own chances may mislead.
_EVEN = 0.1
#: Fitted normals take this share from all the others.
_FITTED = 0.75
#: Uneven weights are flattened for a fit until they have this effective size.
_LEAST_SIZE = 60
#: The points nearest to one design point get their own normal if they have this effective size.
_OWN_SIZE = 25


def _isotropic(size: int, sd: float) -> GaussianApproximation:
    return GaussianApproximation.of(np.zeros(size), np.full(size, sd), np.eye(size))


@dataclass(frozen=True)
class Mixture:
    """Unit normals about some `centres`, and `others`. `shares` covers both, in that order."""

    centres: Array
    others: list[GaussianApproximation]
    shares: Array

    @classmethod
    def about(cls, points: Array) -> "Mixture":
        """Return the first mixture for some design points, which come nearest first."""
        radii, size = np.linalg.norm(points, axis=1), points.shape[1]
        shares = (1 - _EVEN) * special.softmax(special.log_ndtr(-radii)) + _EVEN / len(points)
        # The typical points of this one are as far out as the event would be if it were a sphere.
        wide = _isotropic(size, np.sqrt(1 + radii[0] ** 2 / size))
        shares = np.append((1 - _STANDARD - _WIDE) * shares, [_STANDARD, _WIDE])
        return cls(np.vstack([points, np.zeros(size)]), [wide], shares)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        counts = rng.multinomial(count, self.shares)
        u = rng.standard_normal((count, self.centres.shape[1]))
        unit, *parts = np.split(u, np.cumsum(counts)[len(self.centres) - 1 : -1])
        unit += self.centres.repeat(counts[: len(self.centres)], axis=0)
        for part, normal in zip(parts, self.others, strict=True):
            part[:] = normal.mean + normal.sd * (part @ normal.root.T)
        return u

    def _log_ratios(self, u: Array) -> Array:
        """Return each unit normal's log-density over the standard one: (points, centres)."""
        return u @ self.centres.T - (self.centres**2).sum(1) / 2

    def log_weights(self, u: Array) -> Array:
        """Return the log of the standard normal density over the mixture's."""
        ratios = [
            ((u**2).sum(1) - (normal.whiten(u - normal.mean) ** 2).sum(1)) / 2
            - np.log(normal.sd * np.diag(normal.root)).sum()
            for normal in self.others
        ]
        terms = np.column_stack([self._log_ratios(u), *ratios]) + np.log(self.shares)
        return -np.logaddexp.reduce(terms, axis=1)

    def with_fitted(
        self, u: Array, log_weights: Array, rng: np.random.Generator, taken: float = _FITTED
    ) -> "Mixture":
        """Return this mixture with normals that are fitted to weighted points of the event.

        They get the share `taken` of it.
        """
        log_weights, size = _flattened(log_weights), u.shape[1]
        groups = self._log_ratios(u).argmax(1)
        for group in np.unique(groups):
            if effective_size(log_weights[groups == group]) < _OWN_SIZE:
                groups[groups == group] = -1
        normals, shares, weights = [], [], special.softmax(log_weights)
        for is_own in groups == np.unique(groups)[:, None]:
            if (share := weights[is_own].sum()) > 1 / len(u):
                pool = u[is_own][resample(weights[is_own], rng)]
                fit = shrunk(pool, effective_size(log_weights[is_own]), _isotropic(size, 1.0))
                # A proposal should be a little too wide, and in many dimensions only very little.
                sd = fit.sd * (1 + 1 / (size + 1))
                normals.append(GaussianApproximation.of(fit.mean, sd, fit.correlation))
                shares.append(share)
        all_shares = np.append((1 - taken) * self.shares, taken * np.array(shares))
        return Mixture(self.centres, self.others + normals, all_shares / all_shares.sum())


def _flattened(log_weights: Array) -> Array:
    """Raise weights to a power below 1, if that is needed to give them a useful effective size."""
    wanted = min(_LEAST_SIZE, len(log_weights) / 2)
    if effective_size(log_weights) >= wanted:
        return log_weights
    return log_weights * optimize.brentq(lambda p: effective_size(p * log_weights) - wanted, 0, 1)
