"""The cdfs of a family of distributions whose parameters lie in intervals.

This module turns a PyMC or SciPy family into one function of a value and of parameters scaled to
the unit cube. `envelope` then searches that cube for the greatest and the least cdf.
"""

import logging
import time
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import stats

from pymc_randset.common import Array
from pymc_randset.graph.batch import BatchFunction, depends_on
from pymc_randset.graph.probability import is_discrete, log_tails
from pymc_randset.sets.arguments import Range, as_range, one_spelling, range_text
from pymc_randset.sets.constructors.distribution import (
    are_tails,
    is_on_integers,
    probit_at,
    refuse_random,
    scipy_tails,
)
from pymc_randset.sets.constructors.envelope import MAX_PARAMETERS, Member, extreme_cdfs
from pymc_randset.sets.constructors.moments import by_moments
from pymc_randset.sources.curve import Probit, invert

#: Both log tails at some values, under parameters of the same flat shape.
Tails = Callable[[Array, dict[str, Array]], Any]
#: A cdf is slow if one value takes this many seconds of processor time; closed forms take about a
#: hundredth of this.
_SLOW = 1e-4
_WITHOUT_SEARCH = (
    "List the extreme distributions in PBox(...), or tabulate them for PBox.from_cdf_bounds."
)


def family_ends(family: Any, parameters: dict[str, Any]) -> tuple[list[Probit], str]:
    """Return the greatest and least cdf of the family, and its description."""
    name = _name(family)
    for key, value in parameters.items():
        for end in value if isinstance(value, tuple | list) else [value]:
            refuse_random(end, key)
    one_spelling(parameters.get("sd"), parameters.get("std"))
    ranges = {"sd" if k == "std" else k: as_range(v, k) for k, v in parameters.items()}
    text = f"{name}, " + ", ".join(f"{key}={range_text(ends)}" for key, ends in ranges.items())
    free = [key for key, (low, high) in ranges.items() if low < high]
    if not 1 <= len(free) <= MAX_PARAMETERS:
        raise ValueError(
            f"From 1 to {MAX_PARAMETERS} parameters must be intervals (lower, upper), but "
            f"{len(free)} are. With none the p-box has no width: use an ordinary PyMC prior."
        )
    tails, discrete = _read_family(family, name, ranges)

    def values(places: Array) -> dict[str, Array]:
        """Return all the parameters by name, at places (points, free) in the unit cube."""
        fixed = {key: np.full(len(places), low) for key, (low, _) in ranges.items()}
        return fixed | {key: _along(ranges[key], places[:, i]) for i, key in enumerate(free)}

    def member(x: Array, places: Array) -> Array:
        shape = np.broadcast_shapes(np.shape(x), places.shape[:-1])
        x = np.broadcast_to(x, shape).ravel()
        places = np.broadcast_to(places, (*shape, len(free))).reshape(-1, len(free))
        with np.errstate(all="ignore"):
            return probit_at(x, *tails(x, values(places))).reshape(shape)

    # Refuse invalid parameters at the corners of the box and half way between them.
    trial = values(np.array(list(product([0.0, 1.0, 0.5], repeat=len(free)))))
    with np.errstate(all="ignore"):
        valid = are_tails(*tails(np.full(3 ** len(free), 0.5), trial))
    if not valid.all():
        setting = ", ".join(f"{key}={value[valid.argmin()]:g}" for key, value in trial.items())
        raise ValueError(
            f"There is no {name} distribution with {setting}. Narrow the intervals until every "
            "combination of the parameters is valid."
        )
    _mention_if_slow(member, len(free), name)
    return extreme_cdfs(member, len(free), discrete), f"PBox({text})"


def _mention_if_slow(member: Member, size: int, name: str) -> None:
    """Say that the search will take minutes. The clock must decide nothing but this message."""
    centre = np.full(size, 0.5)
    x = np.tile(invert(lambda x: member(x, centre), np.array([-6.0, 0.0, 6.0])), 200)
    start = time.thread_time()
    member(x, centre)
    if (time.thread_time() - start) / len(x) > _SLOW:
        logging.getLogger("pymc_randset").warning(
            "The cdf of %s is slow, so the search over its parameters may take many minutes. %s",
            name,
            _WITHOUT_SEARCH,
        )


def _along(ends: Range, share: Array) -> Array:
    """Return the parameter at a `share` of the way from one end of its interval to the other.

    A positive interval is crossed in equal ratios, since scales and shapes act that way.
    """
    low, high = ends
    inside = low * (high / low) ** share if low > 0 else low + (high - low) * share
    return np.where(share == 1, high, inside)


def _name(family: Any) -> str:
    if isinstance(family, stats.rv_continuous | stats.rv_discrete):
        return family.name
    if isinstance(family, type) and (hasattr(family, "dist") or hasattr(family, "logccdf")):
        return family.__name__
    raise TypeError(
        "`family` must be a family itself, such as pm.Normal or scipy.stats.norm, with its "
        f"parameters as keywords; not {family!r}."
    )


def _read_family(family: Any, name: str, ranges: dict[str, Range]) -> tuple[Tails, bool]:
    """Return the function for a family's log tails, and whether the family is discrete."""
    if "mean" in ranges or "sd" in ranges:
        family, convert = by_moments(name, list(ranges))
        if ranges.get("sd", (1, 1))[0] <= 0:
            raise ValueError(f"`sd` = {range_text(ranges['sd'])} must be positive throughout.")
        with np.errstate(all="ignore"):
            keys = list(convert(**{key: np.ones(1) for key in ranges}))
        tails, discrete = _from_pymc(family, keys)
        return lambda x, moments: tails(x, convert(**moments)), discrete
    try:
        if hasattr(family, "dist"):
            return _from_pymc(family, list(ranges))
        family(**{key: low for key, (low, _) in ranges.items()})
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} cannot be made from the parameters {', '.join(ranges)}: {error}"
        ) from None
    except NotImplementedError:
        raise ValueError(
            f"`family` {name} has no cdf in PyMC. Give the SciPy family instead."
        ) from None
    if getattr(type(family), "_cdf", None) is stats.rv_continuous._cdf:
        raise ValueError(
            f"SciPy integrates the density of `family` {name} for every value of its cdf, which is "
            f"too slow to search over its parameters. {_WITHOUT_SEARCH}"
        )
    return lambda x, p: scipy_tails(family, x, p), is_on_integers(family)


def _from_pymc(family: Any, keys: list[str]) -> tuple[Tails, bool]:
    """Return the same for a PyMC family, compiled once with the parameters `keys` as inputs."""
    x, inputs = pt.dscalar(), {key: pt.dscalar() for key in keys}
    dist = family.dist(**inputs)
    # PyMC 6 ignores a misspelt keyword, and would use the default in its place.
    used = depends_on([dist], inputs.values())
    if unused := [key for key, value in inputs.items() if value not in used]:
        raise ValueError(f"it makes no use of `{unused[0]}`. Check the spelling.")
    function = BatchFunction([x, *inputs.values()], log_tails(dist, x))
    return lambda at, values: function(at, *[values[key] for key in keys]), is_discrete(dist)
