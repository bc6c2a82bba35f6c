"""Check that a function gives each point of a batch the value that it gives that point alone.

A user's function gets many unrelated points at once. If it says ``x.max()`` where it means
``x.max(axis=1)``, it mixes those points, and its bounds are wrong with no error to show it. So a
few points of a batch are evaluated again by themselves, and a difference raises.

The check allows for what may differ in a sound function: rounding, a solver's tolerance, and a
point on a jump. Since it tries only a few points, it can miss a function that seldom mixes them.
"""

from collections.abc import Callable

import numpy as np

from pymc_randset.common import Array

#: How many points are evaluated alone: `FIRST` of the first batch, and `LATER` of some later ones.
FIRST = 10
LATER = 4
#: Values may differ by this share of their spread, since a solver that takes a whole batch stops by
#: one tolerance for all.
_SOLVER = 0.005
#: The spread is measured between these quantiles, which a pole does not sway.
_SPREAD = (0.1, 0.9)
#: They may also differ by this share of their size, for rounding in single precision.
_ROUNDING = 1e-6
#: Where the value cancels to nearly 0, they may differ by this share of the smallest nonzero input.
_CANCELLED = 1e-13
#: Rounding can put a point across a jump. So a point that differs is also evaluated at `_NUDGES`
#: neighbours, whose inputs are larger or smaller by the share `_NUDGE`.
_NUDGES = 8
_NUDGE = 1e-6


def tolerance(values: Array) -> float:
    """Return by how much two calls may differ, for a function that takes values like these."""
    finite = values[np.isfinite(values)].astype(float)
    return _SOLVER * float(np.ptp(np.quantile(finite, _SPREAD))) if len(finite) else 0.0


def telling_points(table: Array, found: Array, count: int) -> Array:
    """Return up to `count` rows at which a maximum, a mean or a sort over the batch would show.

    These are the rows with the least and greatest of the values `found`, those with the extremes of
    some inputs, and the last row. The rest are drawn at random.
    """
    rng = np.random.default_rng(len(table))
    extremes = rng.permutation(np.append(table.argmin(0), table.argmax(0)))[: count // 2]
    values = found.astype(float)
    ends = [np.nan_to_num(sign * values, nan=np.inf).argmin() for sign in (1, -1)]
    rows = [*ends, *extremes, len(table) - 1, *rng.integers(len(table), size=count)]
    return np.array(list(dict.fromkeys(rows))[:count])


def require_pointwise(
    alone: Callable[[Array], Array],
    table: Array,
    found: Array,
    count: int,
    least: float,
    argument: str,
) -> None:
    """Raise unless the values `found` for a batch agree with those of its rows one at a time.

    `table` is the batch, (points, inputs), and `alone` evaluates each row of a table by itself.
    They are compared at `count` points, with a tolerance of at least `least`. `argument` names the
    function in the error.
    """
    rows = telling_points(table, found, count)
    least = max(least, tolerance(found))
    for point, value, single in zip(
        table[rows], found[rows] * 1.0, alone(table[rows]), strict=True
    ):
        allowed = least + _CANCELLED * min(np.abs(point[point != 0]), default=0)
        if np.isclose(single, value, _ROUNDING, allowed, equal_nan=True):
            continue
        # The point may lie on a jump. Accept the batch's value if the values close by bracket it,
        # and tell a function that draws random numbers from one that mixes points.
        signs = np.random.default_rng(0).choice([-1, 1], (_NUDGES // 2, len(point)))
        nudged = point * (1 + _NUDGE * np.vstack([signs, -signs]))
        beside = alone(nudged)
        require_repeatable(beside, alone(nudged), allowed, argument)
        beside = np.append(beside, single)
        nearest = np.clip(value, np.fmin.reduce(beside), np.fmax.reduce(beside))
        if np.isnan(beside).any() if np.isnan(value) else np.isclose(nearest, value, 0, allowed):
            continue
        shown = "nothing" if np.isnan(single) else format(single, ".6g")
        raise ValueError(
            f"{argument} gives {value:.6g} for a point in a batch, and {shown} for that point "
            "alone, so it mixes the points. Each variable has many unrelated points along its "
            "first axis, axis 0. Reduce, sort and index along the later axes only: write "
            "x.max(axis=1) for x.max(), and x[:, 0] for x[0]. Compute any summary of the draws "
            "beforehand."
        )


def require_repeatable(first: Array, second: Array, allowed: float, argument: str) -> None:
    """Raise unless two calls at the same points gave the same values, to within `allowed`."""
    if not np.isclose(first, second, _ROUNDING, allowed, equal_nan=True).all():
        raise ValueError(
            f"{argument} gives different values when it is called twice at one point. If it draws "
            "random numbers, make those a variable of their own and pass that to it."
        )
