"""Random intervals whose two ends are driven by one uniform draw, the level.

At level u, a p-box is the interval between the u-quantiles of its lower and its upper end. A
possibility distribution takes the (1 - u)-quantile of the upper end, so its intervals are nested.
Either is fixed by the cdfs of its two ends; the lower end has the greater cdf. Belief and
plausibility of an interval are then closed formulas in those cdfs.
"""

from functools import cached_property

import numpy as np
from scipy import special

from pymc_randset.common import Array, Seed
from pymc_randset.inputs.arguments import as_count
from pymc_randset.sets.base import RandomSet, with_losses
from pymc_randset.sets.focal import check_size
from pymc_randset.sets.mass import MassFunction
from pymc_randset.sets.steps import from_intervals
from pymc_randset.sources.curve import Curve, Probit, invert, log_normal_between, with_infinities
from pymc_randset.sources.laws import CurveLaw


class ContinuousSet(RandomSet):
    """A random interval given by the cdfs of its ends, each on the probit scale.

    The ends rise together (a p-box), or with `nested` move apart (a possibility distribution).
    Answers come from the cdfs themselves. Models use tables of them, `_curves`. `text` is the repr.
    """

    def __init__(
        self, lower_end: Probit, upper_end: Probit, text: str, nested: bool = False
    ) -> None:
        self._ends = (lower_end, upper_end)
        self._text = text
        self._nested = nested

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        levels = [0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99]
        table = np.column_stack([levels, self.quantile_bounds(levels)])
        rows = [[f"{value:.4g}" for value in row] for row in table]
        return self._table(self._text, ("quantile", "lower", "upper"), rows)

    def to_mass_function(self, steps: int = 200) -> MassFunction:
        """Return intervals of equal mass that enclose this set, which must be bounded.

        Parameters
        ----------
        steps : int
            How many intervals. The cdf bounds widen by at most ``1 / steps``.

        Examples
        --------
        >>> import pymc_randset as rs
        >>> rs.Possibility.triangular(0, 2, 4).to_mass_function(2)
        MassFunction([0, 4]: 0.5, [1, 3]: 0.5)
        """
        check_size(as_count(steps, "steps"))
        intervals = self._slices(special.ndtri(np.linspace(0, 1, steps + 1)))
        if np.isinf(intervals).any():
            raise ValueError(
                f"{self} is unbounded, and a mass function cannot hold its tails. State where they "
                "end first: combine(this, Interval(minimum, maximum))."
            )
        result = from_intervals(intervals, np.full(steps, 1 / steps))
        result.cdf_error = 1 / steps
        return with_losses(result, self._losses)

    def draw(self, draws: int = 1, random_seed: Seed = None) -> Array:
        return with_infinities(super().draw(draws, random_seed))

    def _slices(self, levels: Array) -> Array:
        """Return (slices, 2): the hull of the sets between each two neighbouring probit levels."""
        lower = self._start(invert(self._ends[0], np.nextafter(levels[:-1], np.inf)), levels[:-1])
        upper = invert(self._ends[1], -levels[:-1] if self._nested else levels[1:])
        return np.stack([np.minimum(lower, upper), upper], axis=-1)

    def _start(self, x: Array, levels: Array) -> Array:
        """Return where the sets just above `levels` begin, rounded outward.

        `x` is the first float at which the lower end's cdf passes each level. If the cdf jumps
        there, that is the start itself; otherwise the start lies within the float before it.
        """
        with np.errstate(all="ignore"):
            jumps = special.ndtr(self._probit(0, x)) - special.ndtr(levels) > 1e-12
        start = np.where(jumps, x, np.nextafter(x, -np.inf))
        # A cdf that starts at zero underflows for the first few floats.
        return np.where((start > 0) & (start < 1e-300), 0.0, start)

    @cached_property
    def _curves(self) -> tuple[Curve, Curve]:
        return Curve.fit(self._ends[0]), Curve.fit(self._ends[1])

    def _probit(self, end: int, x: Array, strict: bool = False) -> Array:
        """Return the probit of the chance that an end is at most `x`, or strictly below it.

        `end` is 0 for the lower end and 1 for the upper.
        """
        with np.errstate(all="ignore"):
            finite = np.where(np.isinf(x), 0.0, np.nextafter(x, -np.inf) if strict else x)
            return np.where(np.isinf(x), x, self._ends[end](finite))

    def _log_plausibility(self, lower: Array, upper: Array) -> Array:
        # The set meets the event if it starts at or below `upper`, unless it ends below `lower`.
        return log_normal_between(self._probit(1, lower, strict=True), self._probit(0, upper))

    def _plausibility(self, lower: Array, upper: Array) -> Array:
        return np.exp(self._log_plausibility(lower, upper))

    def _belief(self, lower: Array, upper: Array) -> Array:
        starts_before, ends_within = self._probit(0, lower, strict=True), self._probit(1, upper)
        # The set lies within the event if it neither starts before it nor ends after it. For nested
        # sets both conditions bound the level from the same direction, so the stricter one decides.
        if self._nested:
            return special.ndtr(np.minimum(-starts_before, ends_within))
        return np.exp(log_normal_between(starts_before, ends_within))

    def _quantile_bounds(self, q: Array) -> Array:
        levels = np.maximum(special.ndtri(q), -np.finfo(float).max)
        lower, upper = (invert(end, levels) for end in self._ends)
        return np.stack([np.where(q == 0, self._start(lower, levels), lower), upper], axis=-1)

    def mean_bounds(self) -> Array:
        # An end with two heavy tails has no mean (NaN), so that bound is infinite.
        means = np.array([c.mean(end) for c, end in zip(self._curves, self._ends, strict=True)])
        return np.where(np.isnan(means), [-np.inf, np.inf], means)

    @property
    def _law(self) -> CurveLaw:
        # Widen the tables by their own error, so that each drawn set holds the exact one.
        starts, ends = self._curves
        return CurveLaw(starts.widened(1), ends.widened(-1), -1 if self._nested else 1)


def curves_of(random_set: ContinuousSet) -> tuple[Curve, Curve]:
    """Return the tabulated cdfs of the lower and the upper end."""
    return random_set._curves


def log_contour(random_set: ContinuousSet, x: Array) -> Array:
    """Return the log-plausibility of single values, from the cdfs and not their tables."""
    return random_set._log_plausibility(x, x)
