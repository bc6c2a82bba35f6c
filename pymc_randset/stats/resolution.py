"""Check that a `discrete` result has enough pilot draws for the function that is asked about.

Each of its sets is a list of pilot draws (the draws of ``pm.sample``), so a function's range over
it is never wider than over the true set, and may be much narrower. The sampler checks that for the
stored variables, and this module repeats the check for a new function. The range is found again
from each quarter of the draws, and what a quarter loses is extrapolated to what all the draws lose;
see `samplers.discrete.widths`, and "The audit" in ``docs/explanation/checks.md``.
"""

from collections.abc import Callable

import numpy as np

from pymc_randset.common import Array, warn
from pymc_randset.numerics.arrays import scramble
from pymc_randset.results.storage import POINT
from pymc_randset.samplers.discrete import widths
from pymc_randset.samplers.shortfall import MAX_SHORTFALL
from pymc_randset.stats.members import Members


def quarters_of(members: Members) -> Array:
    """Return the quarter of the pilot draws that each point is in.

    A point that any number of pilot draws would include, as when all values were listed, gets -1
    and counts in every quarter.
    """
    stored = members.stored
    if "point_quarter" in stored.runs:
        return stored.runs["point_quarter"].values
    # Earlier releases did not store the quarters, and any split at random will do.
    quarters = (scramble(np.arange(stored.points.sizes[POINT])) % widths.QUARTERS).astype(np.int8)
    return np.full_like(quarters, -1) if stored.sets.attrs.get("exhaustive") else quarters


def too_coarse(
    members: Members,
    values: Array,
    runs: widths.Runs,
    quarters: Array,
    name_of: Callable[[int], str] | None = None,
) -> str | None:
    """Return a warning if the ranges of some values, (points, values), lack much of their width.

    `name_of` names a column of the values, if they are those of variables.
    """
    attrs = members.stored.sets.attrs
    d = attrs.get("cloud_dimensions") or members.coordinates().shape[1]
    with np.errstate(all="ignore"):
        shares = widths.missing_shares(values, widths.bounds_of(values, runs), runs, quarters, d)
    if (missing := shares.max(initial=0)) <= MAX_SHORTFALL:
        return None
    whose = f" of '{name_of(int(shares.argmax()))}'" if name_of else ""
    return (
        "The sets of method='discrete' are lists of draws of pm.sample, and "
        f"{attrs['cloud_points']:,} points are too few for this question: the bounds{whose} are "
        f"too narrow by about {missing:.1%}. Draw the sets again from many more draws of "
        "pm.sample, or with method='vertex' if the model allows it."
    )


def warn_if_coarse(members: Members, values: Array) -> None:
    """Warn if the sets are lists of points, and too few to bound these values at those points."""
    if members.are_pieces:
        return
    runs = widths.Runs(members.owner, members.start, members.stop)
    if fault := too_coarse(members, values, runs, quarters_of(members)):
        warn(fault)
