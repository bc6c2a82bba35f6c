"""Check that a `discrete` result has enough pilot draws for the function that is asked about.

Each of its sets is a list of pilot draws (the draws of ``pm.sample``), so a function's range over
it is never wider than over the true set, and may be much narrower. The sampler checks that for the
stored variables, and this module repeats the check for a new function. The range is found again
from each quarter of the draws, and what a quarter loses is extrapolated to what all the draws lose;
see `samplers.discrete.widths`, and "The audit" in ``docs/explanation/checks.md``.
"""

from collections.abc import Callable, Iterable

import numpy as np

from pymc_randset.common import Array, warn
from pymc_randset.geometry.target import Target
from pymc_randset.numerics.arrays import scramble
from pymc_randset.results.storage import POINT
from pymc_randset.samplers.discrete import widths
from pymc_randset.samplers.discrete.between import HIDDEN, hides_extremes
from pymc_randset.samplers.shortfall import MAX_SHORTFALL
from pymc_randset.stats.members import Members

#: A coordinate counts as continuous if the points have over this many values of it, not all whole.
_DISTINCT = 100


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
    most: float = MAX_SHORTFALL,
) -> str | None:
    """Return a warning if the ranges of some values, (points, values), lack much of their width.

    `name_of` names a column of the values, if they are those of variables. They may lack the share
    `most`.
    """
    attrs = members.stored.sets.attrs
    d = attrs.get("cloud_dimensions") or members.coordinates().shape[1]
    with np.errstate(all="ignore"):
        shares = widths.missing_shares(values, widths.bounds_of(values, runs), runs, quarters, d)
    if (missing := shares.max(initial=0)) <= most:
        return None
    whose = f" of '{name_of(int(shares.argmax()))}'" if name_of else ""
    return _too_few(members, f"the bounds{whose} are too narrow by about {missing:.1%}, or more")


def hidden(members: Members, targets: Iterable[Target], x: Array, held: Array) -> str | None:
    """Return a warning if some targets have extremes between the points `x` of the sets.

    `held` has the numbers that are constant over each run.
    """
    if not members.stored.is_sampled_coarsely:
        return None
    is_free = np.array([len(np.unique(v)) > _DISTINCT and (v % 1).any() for v in x.T], bool)
    is_hidden = any(hides_extremes(own, x, held, is_free, _runs(members)) for own in targets)
    return _too_few(members, HIDDEN) if is_hidden else None


def _runs(members: Members) -> widths.Runs:
    return widths.Runs(members.owner, members.start, members.stop)


def _too_few(members: Members, loss: str) -> str:
    return (
        "The sets of method='discrete' are lists of draws of pm.sample, and "
        f"{members.stored.sets.attrs['cloud_points']:,} points are too few for this question: "
        f"{loss}. Draw the sets again from many more draws of pm.sample, or with method='vertex' "
        "if the model allows it."
    )


def warn_if_coarse(members: Members, values: Array, most: float = MAX_SHORTFALL) -> None:
    """Warn if the sets are lists of points, and too few to bound these values at those points."""
    if members.are_pieces:
        return
    if fault := too_coarse(members, values, _runs(members), quarters_of(members), most=most):
        warn(fault)
