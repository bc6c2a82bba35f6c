"""Read the cdf of a PyMC or SciPy distribution.

Each is asked for its two log tails, log P(X <= x) and log P(X > x). The smaller of them gives the
probit of the cdf, which thus stays precise far out in either direction.
"""

from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from scipy import stats

from pymc_randset.common import Array
from pymc_randset.graph.batch import BatchFunction, evaluate
from pymc_randset.graph.probability import is_distribution, log_tails
from pymc_randset.sources.curve import Probit, probit_from_tails

_VECTOR = "is a vector of distributions. Give scalar ones, and a list of sets for a vector."


def read_distribution(dist: Any, argument: str) -> tuple[Probit, str]:
    """Return the cdf of a PyMC or SciPy distribution on the probit scale, and a short name."""
    if is_distribution(dist):
        tails, text = _from_pymc(dist, argument)
    elif hasattr(dist, "logcdf") and hasattr(dist, "dist") and hasattr(dist, "kwds"):
        terms = [f"{np.round(v, 6)}" for v in dist.args]
        terms += [f"{k}={np.round(v, 6)}" for k, v in dist.kwds.items()]
        text = f"{dist.dist.name}({', '.join(terms)})"
        names = [*(dist.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        parameters = dict(zip(names, dist.args, strict=False)) | dist.kwds
        tails = partial(scipy_tails, dist.dist, parameters=parameters)
    elif hasattr(dist, "logccdf") and hasattr(dist, "support") and not isinstance(dist, type):
        tails, text = partial(_object_tails, dist), str(dist)
    else:
        raise TypeError(
            f"`{argument}` must be a distribution such as pm.Normal.dist(0, 1) or "
            f"scipy.stats.norm(0, 1), not {dist!r}."
        )
    # One trial at any value shows a vector of distributions, or invalid parameters.
    with np.errstate(all="ignore"):
        below, above = tails(np.array(0.5))
    if np.ndim(below):
        raise ValueError(f"`{argument}` {_VECTOR}")
    if not are_tails(below, above):
        raise ValueError(
            f"`{argument}`, {text}, has invalid parameters. Check their signs and order."
        )

    def probit(x: Array) -> Array:
        with np.errstate(all="ignore"):
            return probit_at(x, *tails(x))

    return probit, text


def is_on_integers(family: Any) -> bool:
    """Whether a SciPy family's values are whole numbers, before any shift by `loc`."""
    if isinstance(family, type):
        return any(base.__name__ == "DiscreteDistribution" for base in family.__mro__)
    # One made from a table has its own values, in `xk`.
    return isinstance(family, stats.rv_discrete) and not hasattr(family, "xk")


def scipy_tails(family: Any, x: Array, parameters: dict[str, Any]) -> tuple[Array, Array]:
    """Return both log tails of a SciPy family.

    Between two integers, several of SciPy's discrete cdfs rise smoothly or give the next step's
    value. They are therefore asked at integers only.
    """
    if isinstance(family, type):
        return _object_tails(family(**parameters), x)
    if is_on_integers(family):
        loc = parameters.get("loc", 0)
        # The subtraction may round either way, so the atom is compared with `x` itself.
        nearest = np.rint(x - loc)
        x, parameters = nearest - (nearest + loc > x), {**parameters, "loc": 0}
        if not any(map(np.ndim, parameters.values())):
            # Some of these cdfs are slow sums, and many values share an integer.
            x, places = np.unique(x, return_inverse=True)
            places = places.reshape(np.shape(nearest))
            return family.logcdf(x, **parameters)[places], family.logsf(x, **parameters)[places]
    return family.logcdf(x, **parameters), family.logsf(x, **parameters)


def _object_tails(dist: Any, x: Array) -> tuple[Array, Array]:
    """The same for an object of SciPy's newer kind, such as ``stats.Binomial(n=5, p=0.3)``."""
    x = np.floor(x) if is_on_integers(type(dist)) else x
    return dist.logcdf(x), dist.logccdf(x)


def are_tails(log_below: Array, log_above: Array) -> Array:
    """Whether two log tails add up to 1, which those of invalid parameters do not."""
    return np.abs(np.exp(log_below) + np.exp(log_above) - 1) < 1e-5


def probit_at(x: Array, log_below: Array, log_above: Array) -> Array:
    """Return the probit of a cdf at `x` from its log tails there."""
    t = probit_from_tails(log_below, log_above)
    # Some cdfs overflow to NaN at magnitudes where they are long since 0 or 1.
    return np.where(np.isnan(t), np.where(x > 1, np.inf, -np.inf), t)


def refuse_random(value: Any, argument: str) -> None:
    """Raise if `value` is computed from a random variable of a model."""
    graph = ancestors([value]) if hasattr(value, "owner") else ()
    if random := [v for v in graph if is_distribution(v) and v.name]:
        raise ValueError(
            f"`{argument}` depends on the random variable '{random[0].name}', and a random set "
            "whose own parameters are random has no meaning yet. Use `.dist()` with fixed numbers, "
            "and shift or scale the variable afterwards (non-centred)."
        )


def _from_pymc(dist: Any, argument: str) -> tuple[Any, str]:
    """Return a compiled function for both log tails of a scalar ``.dist()``, and a short name."""
    refuse_random(dist, argument)
    if dist.type.ndim:
        raise ValueError(f"`{argument}` {_VECTOR}")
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
