"""Proposals that are fitted to a population, for targets that change from stage to stage.

A tempered distribution that is confined to an event can have any shape: a far tail, several
separate regions, or the tip of a wedge. So there are many kinds of proposal, and the caller learns
which of them move its particles furthest. Each kind reports its Hastings ratio. A kernel then keeps
its target as long as the proposal was fitted to other particles than those that it moves.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import stats

from pymc_randset.common import TINY, Array
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.particles.proposals import JUMP_KINDS, differences, tuned_jump

#: The number of kinds: those of `tuned_jump`, and then the five of `AdaptiveProposal`.
KINDS = len(JUMP_KINDS) + 5
#: A leap across a gap is from one to this many deviations long.
_LONGEST_LEAP = 10.0
#: A move along the radius changes it by about this share at most.
_RADIAL = 0.7
#: The shortest moves along the radius, or of one far coordinate, are this share of the longest.
_FINEST = 0.1
#: A coordinate that is this many deviations out is chosen four times as often as one at 0.
_OUT = 1.0
#: A stretched coordinate is linear up to about this many deviations, and logarithmic beyond.
_LINEAR = 8.0
#: Up to this many coordinates, a population's covariance needs no shrinking.
_FEW = 6
#: A shrunk covariance takes at least this share from the usual one, which keeps it invertible.
_LEAST_SHRINKING = 1e-3

#: Jumps, and the logs of their Hastings ratios.
_Jumps = tuple[Array, Array | float]


@dataclass(frozen=True)
class Stretch:
    """Standardised coordinates with an arcsinh in their tails.

    In them even a power law falls exponentially, so its density can be raised to a small power and
    still be integrable.
    """

    centre: Array
    scale: Array

    @classmethod
    def of(cls, points: Array, fallback: Array) -> "Stretch":
        """Centre and scale by the median and the quartiles, or by `fallback` where those agree."""
        spread = stats.iqr(points, axis=0, scale="normal")
        return cls(np.median(points, axis=0), np.where(spread > 0, spread, fallback))

    def __call__(self, z: Array) -> Array:
        return _LINEAR * np.arcsinh((z - self.centre) / self.scale / _LINEAR)

    def back(self, position: Array) -> Array:
        return self.centre + self.scale * _LINEAR * np.sinh(position / _LINEAR)

    def last(self, start: int) -> "Stretch":
        """Return the stretch of the coordinates from `start` on."""
        return Stretch(self.centre[start:], self.scale[start:])

    @staticmethod
    def log_jacobian(position: Array) -> Array:
        """Return the log-Jacobian of `back`, up to a constant."""
        return np.logaddexp(position / _LINEAR, -position / _LINEAR).sum(1)


def shrunk(pool: Array, size: float, usual: GaussianApproximation) -> GaussianApproximation:
    """Fit a Gaussian to positions that are worth `size` independent ones.

    In many dimensions the plain estimates are mostly noise. So the mean is shrunk toward the
    `usual` one (James and Stein 1961), and the covariance toward a multiple of the usual one
    (Ledoit and Wolf 2004).
    """
    if (d := pool.shape[1]) <= _FEW:
        return GaussianApproximation.fit(pool, usual.sd)
    shift, white = usual.whiten(pool.mean(0) - usual.mean), usual.whiten(pool - pool.mean(0))
    seen = white.T @ white / len(pool)
    variance = np.trace(seen) / d or 1.0

    # A coordinate that has clearly moved keeps its whole shift.
    is_clear = shift**2 > 2 * np.log(d) * variance / size
    noise = (~is_clear).sum() * variance / size
    shift[~is_clear] *= max(1 - noise / max((shift[~is_clear] ** 2).sum(), TINY), 0)

    away = seen - variance * np.eye(d)
    noise = ((d * variance) ** 2 + (seen**2).sum()) / size
    share = np.clip(noise / max((away**2).sum(), TINY), _LEAST_SHRINKING, 1)
    covariance = usual.root @ (seen - share * away) @ usual.root.T
    sd, mean = np.sqrt(np.diag(covariance)), usual.mean + usual.sd * (usual.root @ shift)
    return GaussianApproximation.of(mean, sd * usual.sd, covariance / np.outer(sd, sd))


@dataclass(frozen=True)
class AdaptiveProposal:
    """A `Proposal` for stretched positions, once `of_kinds` has given each particle its kind."""

    #: The positions of the population that it was fitted to, and two summaries of them.
    pool: Array
    gaussian: GaussianApproximation
    bulk: Stretch
    kinds: Array = field(default_factory=lambda: np.empty(0, int))

    @classmethod
    def fit(cls, pool: Array, size: float, usual: GaussianApproximation) -> "AdaptiveProposal":
        """Fit positions that are worth `size` independent ones; `usual` is their untempered law."""
        gaussian = shrunk(pool, size, usual)
        return cls(pool, gaussian, Stretch.of(pool, gaussian.sd))

    def of_kinds(self, kinds: Array) -> "AdaptiveProposal":
        return replace(self, kinds=kinds)

    def __call__(self, position: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        jump, log_hastings = self.jumps(position, np.zeros((len(position), 0), bool), rng)
        return position + jump, log_hastings

    def jumps(self, position: Array, fixed: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return jumps that leave the `fixed` leading coordinates, and log Hastings ratios."""
        jump, log_hastings = np.empty(position.shape), np.zeros(len(position))
        free = ~np.pad(fixed, ((0, 0), (0, position.shape[1] - fixed.shape[1])))
        own_kinds = self._difference, self._leap, self._radial, self._far_axis, self._redrawn
        for kind in np.unique(self.kinds):
            at = np.flatnonzero(self.kinds == kind)
            if kind < len(JUMP_KINDS):
                gain = self.gaussian.gain(fixed[at] if fixed[at].any() else fixed[at[:1]])
                step = tuned_jump(self.gaussian, position[at], fixed[at], gain, kind, rng)
                jump[at], log_hastings[at] = step.jump, step.log_hastings
            else:
                propose = own_kinds[kind - len(JUMP_KINDS)]
                jump[at], log_hastings[at] = propose(position[at], free[at], rng)
        return jump * free, log_hastings

    def _difference(self, position: Array, free: Array, rng: np.random.Generator) -> _Jumps:
        """Jump by the difference of two other particles, which crosses between modes."""
        return differences(self.pool, len(position), rng), 0.0

    def _leap(self, position: Array, free: Array, rng: np.random.Generator) -> _Jumps:
        """Move one coordinate far, across a gap."""
        count, d = position.shape
        lengths = rng.standard_normal(count) * _LONGEST_LEAP ** rng.random(count)
        axes = np.arange(d) == rng.integers(d, size=(count, 1))
        return axes * lengths[:, None] * np.maximum(self.gaussian.sd, 1), 0.0

    def _radial(self, position: Array, free: Array, rng: np.random.Generator) -> _Jumps:
        """Move toward the middle or away, which frees a particle from the tip of a narrow event."""
        count = len(position)
        logs = rng.standard_normal(count) * _RADIAL * _FINEST ** rng.random(count)
        return position * np.expm1(logs)[:, None], logs * free.sum(1)

    def _far_axis(self, position: Array, free: Array, rng: np.random.Generator) -> _Jumps:
        """Move one coordinate, most often the one that is far out and so makes the event hold."""

        def chances(position: Array) -> Array:
            weights = (1 + (position / _OUT) ** 2) ** 2
            return weights / weights.sum(1, keepdims=True)

        count, before = len(position), chances(position)
        axis = (before.cumsum(1)[:, :-1] < rng.random((count, 1))).sum(1)
        at, jump = (np.arange(count), axis), np.zeros(position.shape)
        lengths = rng.standard_normal(count) * _FINEST ** rng.random(count)
        jump[at] = lengths * self.gaussian.sd[axis] * free[at]
        return jump, np.log(chances(position + jump)[at] / before[at])

    def _redrawn(self, position: Array, free: Array, rng: np.random.Generator) -> _Jumps:
        """Draw some coordinates afresh, each from a normal law around the population's bulk."""
        share = position.shape[1] ** -rng.random((len(position), 1))
        centre, scale = self.bulk.centre, self.bulk.scale
        old, new = (position - centre) / scale, rng.standard_normal(position.shape)
        new = np.where((rng.random(position.shape) < share) & free, new, old)
        return (new - old) * scale, (new**2 - old**2).sum(1) / 2
