"""Probability boxes: all the distributions whose cdf lies between two bounds.

This module holds the public constructors; `constructors` works out their bounds.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from scipy import special

from pymc_randset.sets.arguments import as_range, as_support, one_spelling, range_text
from pymc_randset.sets.base import RandomSet
from pymc_randset.sets.constructors import tables
from pymc_randset.sets.constructors.distribution import read_distribution
from pymc_randset.sets.constructors.family import family_ends
from pymc_randset.sets.constructors.summaries import as_quantiles, read_statistics
from pymc_randset.sets.continuous import ContinuousSet
from pymc_randset.sets.mass import Interval, MassFunction
from pymc_randset.sets.steps import from_intervals
from pymc_randset.sources.curve import Probit, invert


class PBox(ContinuousSet):
    """A probability box: every distribution whose cdf lies within the envelope of those given.

    Parameters
    ----------
    *dists : PyMC ``.dist()`` or frozen SciPy distributions
        Two or more scalar distributions with fixed parameters, in any order. They may cross,
        and their tails are not cut.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> from scipy import stats
    >>> box = rs.PBox(pm.Normal.dist(0, 1), stats.norm(1, 1))
    >>> box.cdf_bounds(0.0).round(3)
    array([0.159, 0.5  ])
    """

    def __init__(self, *dists: Any) -> None:
        if len(dists) < 2:
            raise ValueError(
                f"`dists` must be two or more distributions, not {len(dists)}: "
                "PBox(first, second). For one known distribution, use an ordinary PyMC prior."
            )
        probits, texts = zip(
            *[read_distribution(d, f"dists[{i}]") for i, d in enumerate(dists)], strict=True
        )
        super().__init__(
            lambda x: np.max([probit(x) for probit in probits], axis=0),
            lambda x: np.min([probit(x) for probit in probits], axis=0),
            f"PBox({', '.join(texts)})",
        )
        self._require_width()

    @classmethod
    def _from_ends(cls, ends: Sequence[Probit], text: str) -> "PBox":
        """Return the p-box between a greatest and a least cdf."""
        box = PBox.__new__(PBox)
        ContinuousSet.__init__(box, ends[0], ends[1], text)
        return box

    def _require_width(self) -> "PBox":
        """Return this p-box, or raise if its two bounds agree at every quantile tried."""
        x = np.concatenate([invert(end, np.linspace(-5, 5, 41)) for end in self._ends])
        if not np.any(special.ndtr(self._probit(0, x)) - special.ndtr(self._probit(1, x)) > 1e-12):
            raise ValueError(
                f"{self} has no width: its bounds are one distribution. Give bounds that differ, "
                "or use that distribution as an ordinary PyMC prior."
            )
        return self

    @classmethod
    def from_family(cls, family: Any, /, **parameters: Any) -> "PBox":
        """Return the envelope of a family whose parameters lie in intervals.

        The whole box of parameters is searched, not only its corners. The result holds every
        cdf within the envelope, also those of other families.

        Parameters
        ----------
        family : PyMC or SciPy family
            Such as ``pm.Normal`` or ``scipy.stats.gamma``.
        **parameters : float or (lower, upper)
            The family's own parameters, up to four of them intervals. Or the variable's `mean`
            and `sd` (also spelt `std`), for Normal, LogNormal, Gamma, InverseGamma, Weibull, Beta,
            Gumbel, Logistic, Laplace, Wald and Uniform; `mean` alone for Exponential and Poisson.

        Examples
        --------
        >>> import pymc as pm, pymc_randset as rs
        >>> rs.PBox.from_family(pm.Normal, mu=(0, 1), sigma=(1, 2)).cdf_bounds(0.0).round(3)
        array([0.159, 0.5  ])
        >>> rs.PBox.from_family(pm.LogNormal, mean=(0.9, 1.0), sd=0.1)
        PBox(LogNormal, mean=(0.9, 1), sd=0.1)
        """
        return cls._from_ends(*family_ends(family, parameters))._require_width()

    @classmethod
    def from_statistics(
        cls,
        *,
        minimum: float | None = None,
        maximum: float | None = None,
        mean: Any = None,
        sd: Any = None,
        median: Any = None,
        quantiles: Mapping[float, Any] | None = None,
        std: Any = None,
    ) -> RandomSet:
        """Return bounds on the cdf of every distribution with these statistics.

        The bounds are the best possible, except that with both `sd` and quantiles they may be
        wider. The result keeps only the bounds, so its `mean_bounds` are wider than `mean`.

        Parameters
        ----------
        minimum, maximum : float, optional
            The least and greatest possible value.
        mean, sd, median : float or (lower, upper), optional
            Those of the distribution, not of a sample from it.
        quantiles : dict or Series, optional
            For each probability, a value or an interval.
        std : float or (lower, upper), optional
            Another name for `sd`.

        Returns
        -------
        PBox or MassFunction
            A `MassFunction` if neither `mean` nor `sd` is given, as the bounds are then steps.

        References
        ----------
        Ferson, Kreinovich, Ginzburg, Myers and Sentz (2003). Constructing probability boxes and
        Dempster-Shafer structures. Sandia report SAND2002-4015.

        Examples
        --------
        >>> import pymc_randset as rs
        >>> rs.PBox.from_statistics(mean=10, sd=1).cdf_bounds(8.0)
        array([0. , 0.2])
        >>> rs.PBox.from_statistics(minimum=0, median=2, maximum=10)
        MassFunction([0, 2]: 0.5, [2, 10]: 0.5)
        """
        sd, quantiles = one_spelling(sd, std), as_quantiles(quantiles)
        known = read_statistics(as_support(minimum, maximum), mean, sd, median, quantiles)
        if mean is None and sd is None:
            if len(known.masses) == 1:
                return Interval(known.lows[0], known.highs[0])
            return from_intervals(np.stack([known.lows, known.highs], -1), known.masses)
        if known.variance[1] == 0:
            return Interval(*known.mean)
        given = {"minimum": minimum, "maximum": maximum, "mean": mean, "sd": sd, "median": median}
        given |= {f"quantile {level}": value for level, value in quantiles.items()}
        terms = [
            f"{key}={value:g}"
            if isinstance(value, float)
            else f"{key}={range_text(as_range(value, key))}"
            for key, value in given.items()
            if value is not None
        ]
        return cls._from_ends(known.ends(), f"PBox({', '.join(terms)})")._require_width()

    @classmethod
    def from_sample(
        cls,
        sample: Any,
        confidence: float = 0.95,
        *,
        minimum: float | None = None,
        maximum: float | None = None,
    ) -> MassFunction:
        """Return the Kolmogorov-Smirnov confidence band for the cdf behind a sample.

        Parameters
        ----------
        sample : array_like of shape (n,) or (n, 2)
            Independent draws, each a number or an interval ``(lower, upper)`` that holds it.
        confidence : float
            The least chance that the band holds the whole cdf. With 0 it is the empirical cdf.
        minimum, maximum : float
            The least and greatest possible value; needed unless `confidence` is 0.

        Examples
        --------
        >>> import pymc_randset as rs
        >>> band = rs.PBox.from_sample([2, 3, 5, 6, 8], minimum=0, maximum=10)
        >>> band.cdf_bounds(5.0).round(3)
        array([0.037, 1.   ])
        """
        return tables.sample_band(sample, confidence, as_support(minimum, maximum))

    @classmethod
    def from_cdf_bounds(
        cls,
        x: Any,
        lower: Any,
        upper: Any,
        *,
        minimum: float | None = None,
        maximum: float | None = None,
        interpolation: Literal["outward", "linear"] = "outward",
    ) -> RandomSet:
        """Return the p-box of a table of bounds on the cdf.

        Parameters
        ----------
        x : array_like
            Rising values.
        lower, upper : array_like
            The least and greatest that the cdf can be at each.
        minimum, maximum : float, optional
            The least and greatest possible value; needed unless the table runs from 0 to 1.
        interpolation : {"outward", "linear"}
            "outward" assumes nothing between rows, and returns a `MassFunction`. "linear" joins
            them by straight lines, and returns a `PBox`.

        Examples
        --------
        >>> import pymc_randset as rs
        >>> rs.PBox.from_cdf_bounds([0, 1, 2], [0, 0.2, 1], [0, 0.6, 1])
        MassFunction([0, 1]: 0.2, [0, 2]: 0.4, [1, 2]: 0.4)
        """
        if interpolation not in ("outward", "linear"):
            raise ValueError(
                f"`interpolation` must be 'outward' or 'linear', not {interpolation!r}."
            )
        table = tables.read_table(x, lower, upper, as_support(minimum, maximum))
        if interpolation == "outward":
            return tables.outward_table(*table)
        text = f"PBox(table from {table[0][0]:g} to {table[0][-1]:g})"
        return cls._from_ends(tables.linear_table(*table), text)._require_width()
