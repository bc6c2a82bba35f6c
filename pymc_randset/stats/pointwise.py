"""Check that a function gives each point of a batch the value that it gives that point alone."""

from collections.abc import Callable

import numpy as np

from pymc_randset.common import Array

#: The first batch is compared with this many single points, and some later ones with fewer.
FIRST = 10
LATER = 4
#: Values may differ by this share of their spread, since a solver that takes a whole batch stops
#: by one tolerance for all. The spread is between these quantiles, which a pole does not sway.
_SOLVER = 0.005
_SPREAD = (0.1, 0.9)
#: They may also differ by this share of their size, for rounding in single precision, and where
#: all cancels by this share of the least input.
_ROUNDING = 1e-6
_CANCELLED = 1e-13
#: Rounding can tip a point over a step. So one that differs is moved this many times by this share.
_NUDGES = 8
_NUDGE = 1e-6


def tolerance(values: Array) -> float:
    """Return by how much two calls may differ, for a function that takes values like these."""
    finite = values[np.isfinite(values)].astype(float)
    return _SOLVER * float(np.ptp(np.quantile(finite, _SPREAD))) if len(finite) else 0.0


def telling_points(table: Array, found: Array, count: int) -> Array:
    """Return up to `count` rows at which a maximum, a mean or a sort over the batch would show.

    These have the extreme values, and the extremes of some inputs; the rest are any.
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
    """Raise unless `alone`, which takes each row by itself, agrees with what a batch `found`.

    They are compared at `count` points, with a tolerance of at least `least`.
    """
    rows = telling_points(table, found, count)
    least = max(least, tolerance(found))
    for point, value, own in zip(table[rows], found[rows] * 1.0, alone(table[rows]), strict=True):
        allowed = least + _CANCELLED * min(np.abs(point[point != 0]), default=0)
        if np.isclose(own, value, _ROUNDING, allowed, equal_nan=True):
            continue
        signs = np.random.default_rng(0).choice([-1, 1], (_NUDGES // 2, len(point)))
        nudged = point * (1 + _NUDGE * np.vstack([signs, -signs]))
        beside = alone(nudged)
        require_repeatable(beside, alone(nudged), allowed, argument)
        beside = np.append(beside, own)
        nearest = np.clip(value, np.fmin.reduce(beside), np.fmax.reduce(beside))
        if np.isnan(beside).any() if np.isnan(value) else np.isclose(nearest, value, 0, allowed):
            continue
        raise ValueError(
            f"{argument} gives {value:.6g} for a point in a batch, and "
            f"{'nothing' if np.isnan(own) else format(own, '.6g')} for that point alone, so it "
            "mixes the points. Each variable has many unrelated points along its first axis, "
            "axis 0. Reduce, sort and index along the later axes only: write x.max(axis=1) for "
            "x.max(), and x[:, 0] for x[0]. Compute any summary of the draws beforehand."
        )


def require_repeatable(first: Array, second: Array, allowed: float, argument: str) -> None:
    if not np.isclose(first, second, _ROUNDING, allowed, equal_nan=True).all():
        raise ValueError(
            f"{argument} gives different values when it is called twice at one point. If it draws "
            "random numbers, make those a variable of their own and pass that to it."
        )
