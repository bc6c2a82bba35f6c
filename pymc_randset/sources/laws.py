"""The law of a source's latent draw, which is always a random interval ``[L, U]``.

A source allows a point when that interval meets the point's own ``[low, high]``:

- For a prior, ``[L, U]`` is the focal set, and `low` and `high` are both the parameter itself.
- For a row with a cdf, ``L = U`` is one uniform draw, and `low` and `high` are the cdf at the
  reading's ends. All are put on a probit, logit or log-hazard scale; see `Latent`.
- For imprecise noise, ``[L, U]`` is the noise's focal set, and `low` and `high` are the reading's
  ends minus the prediction.

Above all, the samplers ask two things of a law: the chance that it allows a point, and a draw given
that it does. `Law` declares the rest. Every draw of a random set, whether for a prior, a noise or a
prediction, is made here.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.sources import loops
from pymc_randset.sources.curve import Curve, probit_from_tails

#: L, U, and which part of a mass function they are (0 for other laws).
Draw = tuple[Array, Array, Any]

#: The exponential of more than this would overflow.
_LARGEST_LOG = 700
#: The exponential of less than this is lost beside 1.
_NEGLIGIBLE_LOG = -37
#: A cdf has atoms if its density leaves more than this much mass unaccounted for. Less may be the
#: error of the quadrature.
_ATOM_MASS = 1e-4
#: The bulk of a p-box lies within this probit: all but 3e-6 in each tail.
_BULK = 4.5
#: A condition beyond this probit, which no table may reach, is moved back to it.
_FARTHEST = 800


def _flat(values: Array) -> Array:
    """Return a flat, contiguous and writable float array, as the compiled loops take."""
    return np.require(values, float, ["C", "W"]).reshape(-1)


class Law(ABC):
    """The distribution of a random interval ``[L, U]``.

    Methods work elementwise on arrays of one shape, usually (points, sources). Every law defines
    `log_meets` and `draw_given_meets`, and states those of its properties that differ from the
    defaults. The other methods serve some uses only, and raise `NotImplementedError` if a law lacks
    them:

    - A prior needs `hull` and `bulk`.
    - The vertex sampler needs `log_end_density` and `given_end`, and `draw_end` if a prior has
      atoms.
    - A rare event needs `draw_score` and `at` of a prior.

    A law that has unions, is joint, or chooses among finitely many focal sets must be a `FocalLaw`,
    since the samplers then read its tables through `as_mass_function`.
    """

    #: Whether the interval varies from one draw to the next.
    is_random = True
    #: Whether there are only finitely many intervals to draw.
    is_finite = False
    #: How many identical readings each source stands for.
    counts: Array | float = 1.0

    @property
    def has_atoms(self) -> bool:
        """Whether an end can take one value with positive probability."""
        return self.is_finite

    @property
    def is_smooth(self) -> bool:
        """Whether a search can follow the gradient of `log_meets`; steps and gaps would stop it."""
        return not self.is_finite

    @property
    def has_unions(self) -> bool:
        """Whether some focal set consists of several separate intervals."""
        return False

    @property
    def joint(self) -> bool:
        """Whether the focal sets are boxes over several parameters, which are drawn together."""
        return False

    @property
    def is_discrete(self) -> Array | bool:
        """Whether the focal sets are finitely many single points, for each parameter or for all."""
        return False

    @property
    def hull(self) -> tuple[Any, Any]:
        """The least and the greatest value that a prior allows at all."""
        raise self._lacks("hull", "a prior")

    @property
    def bulk(self) -> tuple[Any, Any]:
        """The finite range that holds nearly all of a prior's mass."""
        if self.is_finite:
            return self.hull
        raise self._lacks("bulk", "a prior")

    @abstractmethod
    def log_meets(self, low: Array, high: Array) -> Array:
        """Return the log-chance that the interval meets ``[low, high]``."""

    @abstractmethod
    def draw_given_meets(self, low: Array, high: Array, rng: np.random.Generator) -> Draw:
        """Draw the interval given that it meets ``[low, high]``; if none can, the nearest."""

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Draw:
        """Draw whole sets, with no condition."""
        everywhere = np.full(shape, np.inf)
        return self.draw_given_meets(-everywhere, everywhere, rng)

    def probits(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return ``[low, high]`` as normal scores, to judge how far out a reading lies.

        A standard normal exceeds the first score with the chance that ``U >= low``, and is below
        the second with the chance that ``L <= high``.
        """
        far = np.full(low.shape, np.inf)
        above, below = self.log_meets(low, far), self.log_meets(-far, high)
        return -special.ndtri_exp(np.minimum(above, 0)), special.ndtri_exp(np.minimum(below, 0))

    def log_end_density(self, value: Array, upper: Array) -> Array:
        """Return the log-density of L, or where `upper` of U; -inf at an atom."""
        if self.is_finite:
            return np.full(value.shape, -np.inf)
        raise self._lacks("log_end_density", "the vertex sampler")

    def given_end(self, value: Array, upper: Array) -> tuple[Array, Array]:
        """Return L and U, given that L, or where `upper` U, has this value.

        An atom need not fix the other end. The sampler keeps the focal set that it drew there, so a
        finite law may return the value for both.
        """
        if self.is_finite:
            return value, value
        raise self._lacks("given_end", "the vertex sampler")

    def draw_end(
        self, low: Array, high: Array, upper: Array, rng: np.random.Generator
    ) -> tuple[Array, Draw]:
        """Return the log-chance that one end lies in ``[low, high]``, and a draw given that.

        That end is L, or where `upper` U.
        """
        raise self._lacks("draw_end", "a prior with atoms")

    def at(self, t: Array) -> Draw:
        """Return the intervals that have the scores `t`; a standard normal score gives this law."""
        raise self._lacks("at", "a rare event")

    def draw_score(self, low: Array, high: Array, rng: np.random.Generator) -> Array:
        """Draw the score of `at`, given that its interval meets ``[low, high]``."""
        raise self._lacks("draw_score", "a rare event")

    def log_rarest(self, draws: float) -> float:
        """Return a lower bound on the log-chance of any one outcome of so many draws."""
        return -np.inf

    def _lacks(self, member: str, use: str) -> NotImplementedError:
        return NotImplementedError(
            f"{type(self).__name__} does not define `{member}`, which {use} needs."
        )


class Latent(Law):
    """A row's uniform latent, with ``L = U``, on a scale that suits its noise.

    Any increasing map of the uniform gives the same sets. Each subclass is the scale on which one
    kind of noise has nearly linear constraints.
    """

    @abstractmethod
    def log_tails(self, value: Array) -> tuple[Array, Array]:
        """Return the log-chances of lying below and above."""

    @abstractmethod
    def from_tails(self, log_below: Array, log_above: Array) -> Array:
        """Return the value that has these tails."""

    def from_probit(self, score: Array) -> Array:
        """Return the value that has the same tails as a standard normal score."""
        return self.from_tails(special.log_ndtr(score), special.log_ndtr(-score))

    def probits(self, low: Array, high: Array) -> tuple[Array, Array]:
        return probit_from_tails(*self.log_tails(low)), probit_from_tails(*self.log_tails(high))

    def given_end(self, value: Array, upper: Array) -> tuple[Array, Array]:
        return value, value


class NormalLaw(Latent):
    """The probit scale, on which the latent is standard normal."""

    def log_meets(self, low: Array, high: Array) -> Array:
        out = np.empty(low.shape)
        loops.normal_log_between(_flat(low), _flat(high), out.reshape(-1))
        return out

    def draw_given_meets(self, low: Array, high: Array, rng: np.random.Generator) -> Draw:
        out = np.empty(low.shape)
        loops.normal_between(_flat(low), _flat(high), rng, out.reshape(-1))
        return out, out, 0

    def log_tails(self, value: Array) -> tuple[Array, Array]:
        return special.log_ndtr(value), special.log_ndtr(-value)

    def from_tails(self, log_below: Array, log_above: Array) -> Array:
        return probit_from_tails(log_below, log_above)

    def from_probit(self, score: Array) -> Array:
        return score

    def probits(self, low: Array, high: Array) -> tuple[Array, Array]:
        return low, high

    def log_end_density(self, value: Array, upper: Array) -> Array:
        return -value * value / 2 - np.log(2 * np.pi) / 2


class LogisticLaw(Latent):
    """The logit scale, on which the latent is standard logistic.

    A logit is the difference of the two log tails, so this scale serves for any cdf.
    """

    def log_meets(self, low: Array, high: Array) -> Array:
        # The difference of the two cdfs, factored so that it neither cancels nor overflows.
        tails = np.minimum(high, 0) - np.maximum(low, 0)
        rest = -np.expm1(low - high) / ((1 + np.exp(-np.abs(high))) * (1 + np.exp(-np.abs(low))))
        return np.where(high > low, tails + np.log(rest), -np.inf)

    def draw_given_meets(self, low: Array, high: Array, rng: np.random.Generator) -> Draw:
        # Invert the cdf. To keep the tails accurate, reflect into the lower half and work relative
        # to the odds at the upper end.
        flip = low > -high
        low, high = np.where(flip, -high, low), np.minimum(np.where(flip, -low, high), _LARGEST_LOG)
        u, high_odds = rng.random(low.shape), np.exp(high)
        odds_ratio = np.exp(low - high)
        near, far = u / (1 + high_odds), (1 - u) / (1 + odds_ratio * high_odds)
        t = high + np.log((near + far * odds_ratio) / (near + far))
        t = np.where(np.isfinite(t), np.where(flip, -t, t), 0.0)
        return t, t, 0

    def log_tails(self, value: Array) -> tuple[Array, Array]:
        rest = np.log1p(np.exp(-np.abs(value)))
        return np.minimum(value, 0) - rest, np.minimum(-value, 0) - rest

    def from_tails(self, log_below: Array, log_above: Array) -> Array:
        return log_below - log_above

    def log_end_density(self, value: Array, upper: Array) -> Array:
        return -np.abs(value) - 2 * np.log1p(np.exp(-np.abs(value)))


class GumbelLaw(Latent):
    """The log of the cumulative hazard, which suits Weibull noise.

    The cumulative hazard itself is a standard exponential.
    """

    @staticmethod
    def _hazard(value: Array) -> Array:
        return np.exp(np.minimum(value, _LARGEST_LOG))

    def log_meets(self, low: Array, high: Array) -> Array:
        # Survive to `low`, and then fail within the hazard that is added up to `high`.
        added = high + np.log(-np.expm1(low - high))
        return np.where(high > low, self.log_tails(added)[0] - self._hazard(low), -np.inf)

    def draw_given_meets(self, low: Array, high: Array, rng: np.random.Generator) -> Draw:
        # A negligible hazard is uniform at any scale, so it is scaled up before it can underflow.
        shift = np.minimum(high - _NEGLIGIBLE_LOG, 0)
        first, last = self._hazard(low - shift), self._hazard(high - shift)
        added = -np.log1p(rng.random(low.shape) * np.expm1(first - last))
        t = np.minimum(np.maximum(np.log(first + added) + shift, low), high)
        t = np.where(np.isfinite(t), t, 0.0)
        return t, t, 0

    def log_tails(self, value: Array) -> tuple[Array, Array]:
        above = np.where(value == np.inf, -np.inf, -self._hazard(value))
        return np.where(value < _NEGLIGIBLE_LOG, value, np.log(-np.expm1(above))), above

    def from_tails(self, log_below: Array, log_above: Array) -> Array:
        hazard = np.where(log_below < log_above, -np.log1p(-np.exp(log_below)), -log_above)
        return np.where(log_below < _NEGLIGIBLE_LOG, log_below, np.log(hazard))

    def log_end_density(self, value: Array, upper: Array) -> Array:
        return value - np.exp(value)


class DensityLaw(Law):
    """Terms of a log-likelihood that have no cdf; `high` carries the term itself.

    They count in the capacity density, but cannot be drawn as rows.
    """

    def log_meets(self, low: Array, high: Array) -> Array:
        return high

    def draw_given_meets(self, low: Array, high: Array, rng: np.random.Generator) -> Draw:
        raise TypeError("A bare log-density is no random constraint.")


@dataclass(frozen=True, eq=False)
class IntervalLaw(Law):
    """Plain intervals, one for each parameter."""

    lower: Array
    upper: Array
    is_random = False
    is_finite = True

    def log_meets(self, low: Array, high: Array) -> Array:
        return np.where((high >= self.lower) & (low <= self.upper), 0.0, -np.inf)

    def draw_given_meets(self, low: Array, high: Array, rng: np.random.Generator) -> Draw:
        return self.lower, self.upper, 0

    def log_rarest(self, draws: float) -> float:
        return 0.0

    @property
    def hull(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    @property
    def is_discrete(self) -> Array:
        return self.lower == self.upper


@dataclass(frozen=True, eq=False)
class FocalLaw(Law):
    """A mass function: finitely many focal sets, each drawn with its mass.

    A focal set consists of one or more *parts*, which are intervals or boxes. It is drawn with its
    mass, however many parts it has. `draw` gives the hull of that set and its first part, and
    `draw_given_meets` the first part that meets the condition. `siblings` leads from either to the
    other parts.
    """

    #: (parts, parameters, 2): the lower and upper ends. The parts of one focal set are adjacent.
    parts: Array
    #: For each part, the mass of its focal set and the number of that set.
    masses: Array
    owner: Array
    is_finite = True

    @property
    def joint(self) -> bool:
        return self.parts.shape[1] > 1

    def marginal(self, axis: int) -> "FocalLaw":
        return FocalLaw(np.ascontiguousarray(self.parts[:, [axis]]), self.masses, self.owner)

    @cached_property
    def siblings(self) -> tuple[Array, Array]:
        """For each part, where the parts of its focal set begin and how many they are."""
        return np.searchsorted(self.owner, self.owner), np.bincount(self.owner)[self.owner]

    @property
    def has_unions(self) -> bool:
        return len(self.owner) > self.owner[-1] + 1

    @property
    def hull(self) -> tuple[Any, Any]:
        return self.parts[..., 0].min(0), self.parts[..., 1].max(0)

    @property
    def is_discrete(self) -> Array:
        return (self.parts[..., 0] == self.parts[..., 1]).all(0)

    def log_rarest(self, draws: float) -> float:
        return draws * np.log(self.masses.min())

    def meeting(
        self, low: Array, high: Array, rng: np.random.Generator | None
    ) -> tuple[Array, Array]:
        """Return the mass that meets each box ``[low, high]``, and a part drawn from that mass.

        Without `rng`, no parts are drawn.
        """
        lows, highs = (_flat(end).reshape(-1, self.parts.shape[1]) for end in (low, high))
        totals, picks = np.empty(len(lows)), np.empty(len(lows) if rng else 0, np.int64)
        shares = rng.random(len(lows)) if rng else np.zeros(len(lows))
        loops.focal_meeting(self.parts, self.masses, self.owner, lows, highs, shares, totals, picks)
        return totals, picks

    def log_meets(self, low: Array, high: Array) -> Array:
        # A box's chance is shared out equally between its parameters.
        size = self.parts.shape[1]
        return np.repeat(np.log(self.meeting(low, high, None)[0]) / size, size).reshape(low.shape)

    def draw_given_meets(self, low: Array, high: Array, rng: np.random.Generator) -> Draw:
        part = self.meeting(low, high, rng)[1]
        return self._spanning(part, part, low.shape)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Draw:
        starts, counts = np.unique(self.owner, return_index=True, return_counts=True)[1:]
        size = np.prod(shape, dtype=int) // self.parts.shape[1]
        chosen = rng.choice(len(starts), size, p=self.masses[starts])
        return self._spanning(starts[chosen], (starts + counts - 1)[chosen], shape)

    def _spanning(self, first: Array, last: Array, shape: tuple[int, ...]) -> Draw:
        """Return the intervals from the start of the parts `first` to the end of those `last`."""
        return (
            self.parts[first, :, 0].reshape(shape),
            self.parts[last, :, 1].reshape(shape),
            np.repeat(first, self.parts.shape[1]).reshape(shape),
        )

    @cached_property
    def _by_end(self) -> tuple["FocalLaw", ...]:
        """The parts' lower ends and their upper ends, each as a point with its focal set's mass."""
        apart = np.arange(len(self.owner))
        return tuple(
            FocalLaw(np.ascontiguousarray(self.parts[..., [end, end]]), self.masses, apart)
            for end in (0, 1)
        )

    def draw_end(
        self, low: Array, high: Array, upper: Array, rng: np.random.Generator
    ) -> tuple[Array, Draw]:
        totals, picks = np.where(
            upper, *[law.meeting(low, high, rng) for law in self._by_end[::-1]]
        )
        part = picks.astype(int)
        return np.log(totals), (self.parts[part, 0, 0], self.parts[part, 0, 1], part)


def as_mass_function(law: Law) -> FocalLaw:
    """Return a law whose tables of focal sets are needed, or raise if it has none."""
    if not isinstance(law, FocalLaw):
        raise NotImplementedError(
            f"{type(law).__name__} has unions, is joint, or chooses among finitely many focal "
            "sets. The samplers need the tables of such a law, so it must be a FocalLaw."
        )
    return law


@dataclass(frozen=True, eq=False)
class CurveLaw(Law):
    """A continuous random interval, ``[starts.quantile(t), ends.quantile(sign * t)]``.

    The score t is standard normal. If `sign` is 1 the two ends rise together, which is a p-box. If
    it is -1 the intervals are nested, which is a possibility distribution.
    """

    starts: Curve
    ends: Curve
    sign: int

    @cached_property
    def has_atoms(self) -> bool:
        def smooth_mass(curve: Curve) -> float:
            smooth = np.isfinite(curve.log_density((curve.x[1:] + curve.x[:-1]) / 2))
            return float(np.diff(special.ndtr(curve.t))[smooth].sum())

        return min(smooth_mass(self.starts), smooth_mass(self.ends)) < 1 - _ATOM_MASS

    @property
    def hull(self) -> tuple[Any, Any]:
        return self.starts.x[0], self.ends.x[-1]

    @property
    def bulk(self) -> tuple[Any, Any]:
        return self.starts.quantile(np.array(-_BULK)), self.ends.quantile(np.array(_BULK))

    def _range(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the range of t whose intervals meet ``[low, high]``."""
        least, greatest = self.ends.probit_below(low), self.starts.probit(high)
        if self.sign > 0:
            return least, greatest
        return np.full(low.shape, -np.inf), np.minimum(greatest, -least)

    def at(self, t: Array) -> Draw:
        return self.starts.quantile(t), self.ends.quantile(self.sign * t), 0

    def log_meets(self, low: Array, high: Array) -> Array:
        return NORMAL.log_meets(*self._range(low, high))

    def draw_given_meets(self, low: Array, high: Array, rng: np.random.Generator) -> Draw:
        return self.at(self.draw_score(low, high, rng))

    def draw_score(self, low: Array, high: Array, rng: np.random.Generator) -> Array:
        least, greatest = self._range(low, high)
        return NORMAL.draw_given_meets(
            np.minimum(least, _FARTHEST), np.maximum(greatest, -_FARTHEST), rng
        )[0]

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Draw:
        return self.at(rng.standard_normal(shape))

    def log_end_density(self, value: Array, upper: Array) -> Array:
        return np.where(upper, self.ends.log_density(value), self.starts.log_density(value))

    def given_end(self, value: Array, upper: Array) -> tuple[Array, Array]:
        least, greatest, _ = self.at(
            np.where(upper, self.sign * self.ends.probit(value), self.starts.probit(value))
        )
        return (
            np.where(upper, np.minimum(least, value), value),
            np.where(upper, value, np.maximum(greatest, value)),
        )

    def draw_end(
        self, low: Array, high: Array, upper: Array, rng: np.random.Generator
    ) -> tuple[Array, Draw]:
        least = np.where(upper, self.ends.probit_below(low), self.starts.probit_below(low))
        greatest = np.where(upper, self.ends.probit(high), self.starts.probit(high))
        t = NORMAL.draw_given_meets(least, greatest, rng)[0]
        return NORMAL.log_meets(least, greatest), self.at(np.where(upper, self.sign * t, t))


NORMAL, LOGISTIC, GUMBEL = NormalLaw(), LogisticLaw(), GumbelLaw()
