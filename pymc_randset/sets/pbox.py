"""Probability boxes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from scipy import special

from pymc_randset.common import Array
from pymc_randset.graph.batch import BatchFunction, evaluate
from pymc_randset.graph.probability import is_distribution, log_tails
from pymc_randset.sets.continuous import ContinuousSet
from pymc_randset.sets.curve import Probit, invert, probit_from_tails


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
                f"`dists` must be two or more distributions, not {len(dists)}: PBox(first, second). "
                "For one known distribution, use an ordinary PyMC prior."
            )
        probits, texts = zip(
            *[read_distribution(d, f"dists[{i}]") for i, d in enumerate(dists)], strict=True
        )
        self._enclose(probits, f"PBox({', '.join(texts)})")

    def _enclose(self, probits: Sequence[Probit], text: str) -> None:
        """Become the envelope of some cdfs, which must differ."""
        ContinuousSet.__init__(
            self,
            lambda x: np.max([probit(x) for probit in probits], axis=0),
            lambda x: np.min([probit(x) for probit in probits], axis=0),
            text,
        )
        x = np.concatenate([invert(end, np.linspace(-5, 5, 41)) for end in self._ends])
        if not np.any(special.ndtr(self._probit(0, x)) - special.ndtr(self._probit(1, x)) > 1e-12):
            raise ValueError(
                f"{text} has no width: its bounds are one distribution. Give bounds that differ, "
                "or use that distribution as an ordinary PyMC prior."
            )


def read_distribution(dist: Any, argument: str) -> tuple[Probit, str]:
    """Return the cdf of a PyMC or SciPy distribution on the probit scale, and a short name."""
    if is_distribution(dist):
        tails, text = _from_pymc(dist, argument)
    elif hasattr(dist, "logcdf") and hasattr(dist, "dist") and hasattr(dist, "kwds"):
        terms = [f"{np.round(v, 6)}" for v in dist.args] + [
            f"{k}={np.round(v, 6)}" for k, v in dist.kwds.items()
        ]
        tails, text = (
            (lambda x: (dist.logcdf(x), dist.logsf(x))),
            f"{dist.dist.name}({', '.join(terms)})",
        )
    elif hasattr(dist, "logccdf") and hasattr(dist, "support") and not isinstance(dist, type):
        tails, text = (lambda x: (dist.logcdf(x), dist.logccdf(x))), str(dist)
    else:
        raise TypeError(
            f"`{argument}` must be a distribution such as pm.Normal.dist(0, 1) or "
            f"scipy.stats.norm(0, 1), not {dist!r}."
        )
    with np.errstate(all="ignore"):
        below, above = tails(np.array(0.5))
    if np.ndim(below):
        raise ValueError(
            f"`{argument}` is a vector of distributions. Give scalar ones, and a list of sets for a vector."
        )
    if not abs(np.exp(below) + np.exp(above) - 1) < 1e-5:
        raise ValueError(
            f"`{argument}`, {text}, has invalid parameters. Check their signs and order."
        )

    def probit(x: Array) -> Array:
        with np.errstate(all="ignore"):
            t = probit_from_tails(*tails(x))
        # Some cdfs overflow to NaN at magnitudes where they are long since 0 or 1.
        return np.where(np.isnan(t), np.where(x > 1, np.inf, -np.inf), t)

    return probit, text


def _from_pymc(dist: Any, argument: str) -> tuple[Any, str]:
    random = [v for v in ancestors([dist]) if is_distribution(v) and v.name]
    if random:
        raise ValueError(
            f"`{argument}` depends on the random variable '{random[0].name}', and a random set whose own "
            "parameters are random has no meaning yet. Use `.dist()` with fixed numbers, and shift or "
            "scale the variable afterwards (non-centred)."
        )
    if dist.type.ndim:
        raise ValueError(
            f"`{argument}` is a vector of distributions. Give scalar ones, and a list of sets for a vector."
        )
    value = pt.dscalar()
    name = getattr(dist.owner.op, "_print_name", (str(dist.owner.op),))[0]
    try:
        function = BatchFunction([value], log_tails(dist, value))
    except NotImplementedError:
        raise ValueError(
            f"`{argument}`, {name}, has no cdf in PyMC. Give the SciPy distribution instead."
        ) from None

    def tails(x: Array) -> list[Array]:
        return [tail.reshape(np.shape(x)) for tail in function(np.ravel(x))]

    scalars = [
        p for p in dist.owner.inputs if getattr(p.type, "ndim", 1) == 0 and not is_distribution(p)
    ]
    return tails, f"{name}({', '.join(f'{float(v):.4g}' for v in evaluate(scalars))})"
