"""Where a particle tries to go next."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from pymc_randset.common import TINY, Array
from pymc_randset.samplers.vertex.moves.slide import SLIDES, propose
from pymc_randset.sources.frame import Frame

#: The kinds of proposal: the vertex sampler's slides, the difference of two other particles
#: (ter Braak 2006), which crosses between modes, and a leap of one coordinate, across a gap.
_DIFFERENCE, _LEAP = len(SLIDES), len(SLIDES) + 1
KINDS = len(SLIDES) + 2
#: A leap is from one to this many deviations long.
_LONGEST_LEAP = 10.0
#: A stretched coordinate is straight up to about this many deviations, and logarithmic beyond.
_STRAIGHT = 8.0
#: Up to this many coordinates, a population's covariance needs no shrinking.
_FEW = 6
#: A shrunk covariance takes at least this share from the usual one, which keeps it invertible.
_LEAST_SHRINKING = 1e-3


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
    def log_slope(place: Array) -> Array:
        """Return the log-Jacobian of `back`, up to a constant."""
        return np.logaddexp(place / _STRAIGHT, -place / _STRAIGHT).sum(1)


@dataclass(frozen=True)
class Proposer:
    #: The shape of a population, and its places.
    frame: Frame
    pool: Array

    @classmethod
    def of(cls, pool: Array, families: float, usual: Frame) -> "Proposer":
        """Fit a population that is worth this many independent `families`.

        In many dimensions its mean is shrunk toward the `usual` one (James and Stein 1961), and its
        covariance toward a multiple of the usual (Ledoit and Wolf 2004).
        """
        if (size := pool.shape[1]) <= _FEW:
            return cls(Frame.fit(pool, usual.sd), pool)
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
        return cls(Frame.of(mean, sd * usual.sd, covariance / np.outer(sd, sd)), pool)

    def __call__(
        self, place: Array, fixed: Array, kinds: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return jumps that leave the `fixed` leading coordinates, and log Hastings ratios."""
        jump, log_hastings = np.empty(place.shape), np.zeros(len(place))
        for kind in np.unique(kinds):
            at = np.flatnonzero(kinds == kind)
            if kind == _DIFFERENCE:
                first, second = self.pool[rng.integers(len(self.pool), size=(2, len(at)))]
                jump[at] = first - second
            elif kind == _LEAP:
                lengths = rng.standard_normal(len(at)) * _LONGEST_LEAP ** rng.random(len(at))
                axes = np.arange(place.shape[1]) == rng.integers(place.shape[1], size=(len(at), 1))
                jump[at] = axes * lengths[:, None] * np.maximum(self.frame.sd, 1)
            else:
                gain = self.frame.gain(fixed[at] if fixed[at].any() else fixed[at[:1]])
                step = propose(self.frame, place[at], fixed[at], gain, kind, rng)
                jump[at], log_hastings[at] = step.jump, step.log_hastings
        jump[:, : fixed.shape[1]] *= ~fixed
        return jump, log_hastings
