"""First derivatives by one-sided finite differences, for many points in one call.

The models are evaluated in NumPy batches and may hold a user's solver, so there is no automatic
differentiation. A caller chooses the lengths of its steps, since only it knows the scale of its
function and where that is defined. The quotient is always taken over the step as it came out
after rounding (Press et al. 2007, Numerical Recipes, section 5.7).
"""

from collections.abc import Callable

import numpy as np

from pymc_randset.common import Array

#: Steps for a function of known scale, such as a log-density, in its conditional standard
#: deviations. The first is short beside any curvature and long beside rounding. The second is
#: long beside the error of an iterative solver too.
_STEP = 1e-4
_NOISY_STEP = 3e-3


def relative_step(is_noisy: bool) -> float:
    """Return the length of a step, in conditional standard deviations."""
    return _NOISY_STEP if is_noisy else _STEP


def stepped(x: Array, steps: Array, upper: Array) -> Array:
    """Return ``x + steps``, or ``x - steps`` wherever a step forward would pass `upper`."""
    return x + np.where(x + steps > upper, -steps, steps)


def finite_differences(
    function: Callable[[Array, Array], Array],
    x: Array,
    axes: Array,
    ends: Array,
    values: Array | None = None,
    unit: Array | float = 1.0,
) -> tuple[Array, Array]:
    """Return a function's values at some points, and its derivatives along some axes.

    Parameters
    ----------
    function
        Takes the numbers of rows of `x`, and one point at or beside each of those rows. It returns
        a value or an array of values for each.
    x : (points, coordinates)
    axes : (axes,)
    ends : (points, axes)
        The value that each of those coordinates steps to. Where that is no step at all, the
        function is not called and the derivative is 0.
    values : (points, ...), optional
        The function at `x`, if that is known already.
    unit
        The change of each coordinate that counts as 1. It is broadcast against `ends`.

    Returns
    -------
    values : (points, ...)
    derivatives : (points, axes, ...)
        They are NaN or infinite where the function is.
    """
    steps = ends - x[:, axes]
    row, axis = np.nonzero(steps)
    points = x[row]
    points[np.arange(len(row)), axes[axis]] = ends[row, axis]
    if values is None:
        both = function(np.append(np.arange(len(x)), row), np.concatenate([x, points]))
        values, beside = both[: len(x)], both[len(x) :]
    else:
        beside = function(row, points)
    per_step = (unit / np.where(steps, steps, 1.0)).reshape(*steps.shape, *[1] * (values.ndim - 1))
    shape = (*steps.shape, *values.shape[1:])
    if len(row) == steps.size:
        return values, (beside.reshape(shape) - values[:, None]) * per_step
    rises = np.zeros(shape)
    rises[row, axis] = beside - values[row]
    return values, rises * per_step
