"""Random intervals whose two ends are driven by one uniform draw."""

from functools import cached_property

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.sets.base import RandomSet
from pymc_randset.sets.curve import Curve, Probit, invert, log_normal_between


class ContinuousSet(RandomSet):
    """A random interval given by the cdfs of its ends, each on the probit scale.

    The ends rise together (a p-box), or with `nested` move apart (a possibility distribution).
    Answers come from the cdfs themselves; only models use their tables.
    """

    def __init__(
        self, lower_end: Probit, upper_end: Probit, text: str, nested: bool = False
    ) -> None:
        self._ends = (lower_end, upper_end)
        self._text = text
        self._nested = nested

    def __repr__(self) -> str:
        return self._text

    @cached_property
    def _curves(self) -> tuple[Curve, Curve]:
        return Curve.fit(self._ends[0]), Curve.fit(self._ends[1])

    def _probit(self, end: int, x: Array, strict: bool = False) -> Array:
        """Return the probit of the chance that an end is at most `x`, or strictly below it."""
        with np.errstate(all="ignore"):
            finite = np.where(np.isinf(x), 0.0, np.nextafter(x, -np.inf) if strict else x)
            return np.where(np.isinf(x), x, self._ends[end](finite))

    def _log_plausibility(self, lower: Array, upper: Array) -> Array:
        return log_normal_between(self._probit(1, lower, strict=True), self._probit(0, upper))

    def _plausibility(self, lower: Array, upper: Array) -> Array:
        return np.exp(self._log_plausibility(lower, upper))

    def _belief(self, lower: Array, upper: Array) -> Array:
        starts_before, ends_within = self._probit(0, lower, strict=True), self._probit(1, upper)
        if self._nested:
            return special.ndtr(np.minimum(-starts_before, ends_within))
        return np.exp(log_normal_between(starts_before, ends_within))

    def _quantile_bounds(self, q: Array) -> Array:
        levels = np.maximum(special.ndtri(q), -np.finfo(float).max)
        return np.stack([invert(end, levels) for end in self._ends], axis=-1)

    def mean_bounds(self) -> Array:
        means = np.array([c.mean(end) for c, end in zip(self._curves, self._ends, strict=True)])
        return np.where(np.isnan(means), [-np.inf, np.inf], means)

    def _draw(self, draws: int, rng: np.random.Generator) -> Array:
        t = rng.standard_normal(draws)
        lower, upper = self._curves[0].widened(1), self._curves[1].widened(-1)
        return np.stack([lower.quantile(t), upper.quantile(-t if self._nested else t)], axis=-1)
