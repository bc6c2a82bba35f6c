"""Where a particle tries to go next."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from pymc_randset.common import TINY, Array
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.samplers.vertex.moves.slide import SLIDES, propose

#: The kinds of proposal are the vertex sampler's slides, then those of `Proposer`.
KINDS = len(SLIDES) + 5
#: A leap is from one to this many deviations long.
_LONGEST_LEAP = 10.0
#: A move along the radius changes it by about this share at most.
_RADIAL = 0.7
#: The shortest of those moves, and of the nudges, are this share of the longest.
_FINEST = 0.1
#: A coordinate that is this many usual deviations out is nudged four times as often as one at 0.
_OUT = 1.0
#: A stretched coordinate is straight up to about this many deviations, and logarithmic beyond.
_STRAIGHT = 8.0
#: Up to this many coordinates, a population's covariance needs no shrinking.
_FEW = 6
#: A shrunk covariance takes at least this share from the usual one, which keeps it invertible.
_LEAST_SHRINKING = 1e-3


#: Jumps, and their log Hastings ratios.
_Jump = tuple[Array, Array | float]


@dataclass(frozen=True)
class Stretch:
    """Coordinates in which even a power law has exponential tails, so that it can be flattened."""

    centre: Array
    scale: Array

    @classmethod
    def of(cls, points: Array, fallback: Array) -> "Stretch":
        spread = stats.iqr(points, axis=0, scale="normal")
        return cls(np.median(points, axis=0), np.where(spread > 0, spread, fallback))

    def __call__(self, z: Array) -> Array:
        return _STRAIGHT * np.arcsinh((z - self.centre) / self.scale / _STRAIGHT)

    def back(self, place: Array) -> Array:
        return self.centre + self.scale * _STRAIGHT * np.sinh(place / _STRAIGHT)

    def last(self, start: int) -> "Stretch":
        return Stretch(self.centre[start:], self.scale[start:])

    @staticmethod
    def log_jacobian(place: Array) -> Array:
        """Return the log-Jacobian of `back`, up to a constant."""
        return np.logaddexp(place / _STRAIGHT, -place / _STRAIGHT).sum(1)


@dataclass(frozen=True)
class Proposer:
    #: The shape of a population, and its places.
    gaussian: GaussianApproximation
    pool: Array

    @classmethod
    def of(cls, pool: Array, families: float, usual: GaussianApproximation) -> "Proposer":
        """Fit a population that is worth this many independent `families`.

        In many dimensions its mean is shrunk toward the `usual` one (James and Stein 1961), and its
        covariance toward a multiple of the usual (Ledoit and Wolf 2004).
        """
        if (size := pool.shape[1]) <= _FEW:
            return cls(GaussianApproximation.fit(pool, usual.sd), pool)
        shift, white = usual.whiten(pool.mean(0) - usual.mean), usual.whiten(pool - pool.mean(0))
        seen = white.T @ white / len(pool)
        variance = np.trace(seen) / size or 1.0
        # A coordinate that has clearly moved keeps its whole shift.
        is_clear = shift**2 > 2 * np.log(size) * variance / families
        noise = (~is_clear).sum() * variance / families
        shift[~is_clear] *= max(1 - noise / max((shift[~is_clear] ** 2).sum(), TINY), 0)
        away = seen - variance * np.eye(size)
        noise = ((size * variance) ** 2 + (seen**2).sum()) / families
        share = np.clip(noise / max((away**2).sum(), TINY), _LEAST_SHRINKING, 1)
        covariance = usual.root @ (seen - share * away) @ usual.root.T
        sd, mean = np.sqrt(np.diag(covariance)), usual.mean + usual.sd * (usual.root @ shift)
        return cls(
            GaussianApproximation.of(mean, sd * usual.sd, covariance / np.outer(sd, sd)), pool
        )

    @cached_property
    def bulk(self) -> Stretch:
        return Stretch.of(self.pool, self.gaussian.sd)

    def __call__(
        self, place: Array, fixed: Array, kinds: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return jumps that leave the `fixed` leading coordinates, and log Hastings ratios."""
        jump, log_hastings = np.empty(place.shape), np.zeros(len(place))
        free = ~np.pad(fixed, ((0, 0), (0, place.shape[1] - fixed.shape[1])))
        own = self._difference, self._leap, self._radial, self._nudge, self._some
        for kind in np.unique(kinds):
            at = np.flatnonzero(kinds == kind)
            if kind < len(SLIDES):
                gain = self.gaussian.gain(fixed[at] if fixed[at].any() else fixed[at[:1]])
                step = propose(self.gaussian, place[at], fixed[at], gain, kind, rng)
                jump[at], log_hastings[at] = step.jump, step.log_hastings
            else:
                jump[at], log_hastings[at] = own[kind - len(SLIDES)](place[at], free[at], rng)
        return jump * free, log_hastings

    def _difference(self, place: Array, free: Array, rng: np.random.Generator) -> _Jump:
        """That of two other particles (ter Braak 2006), which crosses between modes."""
        first, second = self.pool[rng.integers(len(self.pool), size=(2, len(place)))]
        return first - second, 0.0

    def _leap(self, place: Array, free: Array, rng: np.random.Generator) -> _Jump:
        """One coordinate, across a gap."""
        lengths = rng.standard_normal(len(place)) * _LONGEST_LEAP ** rng.random(len(place))
        axes = np.arange(place.shape[1]) == rng.integers(place.shape[1], size=(len(place), 1))
        return axes * lengths[:, None] * np.maximum(self.gaussian.sd, 1), 0.0

    def _radial(self, place: Array, free: Array, rng: np.random.Generator) -> _Jump:
        """Toward the middle or away, which frees a particle from the tip of a narrow event."""
        logs = rng.standard_normal(len(place)) * _RADIAL * _FINEST ** rng.random(len(place))
        return place * np.expm1(logs)[:, None], logs * free.sum(1)

    def _nudge(self, place: Array, free: Array, rng: np.random.Generator) -> _Jump:
        """One coordinate, most often the one that is far out and so makes the event hold."""

        def chances(place: Array) -> Array:
            weights = (1 + (place / _OUT) ** 2) ** 2
            return weights / weights.sum(1, keepdims=True)

        before = chances(place)
        axis = (before.cumsum(1)[:, :-1] < rng.random((len(place), 1))).sum(1)
        at, jump = (np.arange(len(place)), axis), np.zeros(place.shape)
        lengths = rng.standard_normal(len(place)) * _FINEST ** rng.random(len(place))
        jump[at] = lengths * self.gaussian.sd[axis] * free[at]
        return jump, np.log(chances(place + jump)[at] / before[at])

    def _some(self, place: Array, free: Array, rng: np.random.Generator) -> _Jump:
        """Fresh values for some coordinates, from a normal law around each one's bulk."""
        share = place.shape[1] ** -rng.random((len(place), 1))
        centre, scale = self.bulk.centre, self.bulk.scale
        old, new = (place - centre) / scale, rng.standard_normal(place.shape)
        new = np.where((rng.random(place.shape) < share) & free, new, old)
        return (new - old) * scale, (new**2 - old**2).sum(1) / 2
