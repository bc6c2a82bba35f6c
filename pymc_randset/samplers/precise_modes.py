"""Where to seek other modes along the precise coordinates, and how much such a mode weighs.

A precise variable can have a second mode because its prior is a mixture, or because the readings
allow two values of it, as they do of an angle. Random starts seldom find the first kind, and cannot
serve hundreds of coordinates. So `precise_starts` scans the density along each precise axis, and
also tries whole draws of the priors. Both only propose starts for the search in `modes`.

A mode's height does not tell its mass: a broad component of a mixture is low, and may be heavy. So
`log_volumes` measures how wide the density is around a point, as a Laplace approximation would, but
from function values alone, so that kinks and whole numbers do not mislead it.
"""

from collections.abc import Callable

import numpy as np
from pytensor.graph.basic import Variable
from scipy import special

from pymc_randset.common import Array
from pymc_randset.model.fit import Fit
from pymc_randset.model.structure import flatten, unflatten
from pymc_randset.numerics.arrays import chunks
from pymc_randset.samplers.prior import draw_precise
from pymc_randset.sources.problem import Problem

#: A valley is a fall in the log-density of more than this.
DIP = 1.0
#: So many draws of the precise priors all but surely show a component with 1% of the mass.
_PRIOR_DRAWS = 512
#: Each axis is scanned at these normal scores, once of the prior and once of a spread about zero.
_SCORES = np.linspace(-2.8, 2.8, 32)
#: All the scans together may evaluate about this many sources and coordinates. If that is too few
#: for every axis, those of the smallest variables come first.
_SCAN_BUDGET = 2**23
#: Each of the three ways to find starts supplies at most this many.
_MOST_STARTS = 5
#: The density's width is measured on these multiples of the pilot draws' deviation.
_LADDER = np.geomspace(1e-4, 1e5, 32)


def precise_starts(fit: Fit, origin: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return starts that a valley separates from `origin`, a good pilot draw.

    Also return the axes along which a scan found them.
    """
    problem, d = fit.problem, fit.problem.d
    drawn = _prior_draws(fit, origin, rng)
    sizes = fit.coordinates.sizes
    by_size = d + np.argsort(np.repeat(sizes, sizes)[d:], kind="stable")
    affordable = _SCAN_BUDGET // (2 * len(_SCORES) * (problem.size + len(origin)))
    axes = by_size[: max(affordable, 1)]

    # A vague prior's quantiles lie too far apart to show a mirror image near zero.
    spread = np.outer(_SCORES, (np.abs(origin) + 2 * problem.gaussian.sd)[axes])
    quantiles = np.quantile(drawn[:, axes], special.ndtr(_SCORES), axis=0, method="nearest")
    grid = np.sort(np.vstack([spread, quantiles, origin[axes]]), axis=0).T

    # The readings may hide a mode of the prior until the set-valued coordinates move too. So the
    # density is scanned both with them and without.
    starts, found = [], []
    for log_density in (problem.log_precise, problem.log_capacity):
        values = _along_axes(log_density, origin, axes, grid)
        line, place = _separate_maxima(values, (grid == origin[axes, None]).argmax(1))
        starts.append(_moved(origin, axes[line], grid[line, place]))
        found.append(axes[line])

    # A flag and a variable that is centred on it change together, which no axis shows.
    at_draws, halfway = problem.log_precise(drawn), problem.log_precise((drawn + origin) / 2)
    apart = np.flatnonzero(halfway < np.minimum(at_draws, problem.log_precise(origin[None])) - DIP)
    starts.append(drawn[apart[np.argsort(-at_draws[apart])[:_MOST_STARTS]]])
    return np.concatenate(starts), np.unique(np.concatenate(found))


def log_volumes(problem: Problem, points: Array, axes: Array) -> Array:
    """Return the log of the product of the capacity density's widths along `axes`, at each point.

    A width is the distance over which the log-density stays within `DIP` of the point's own.
    """
    lengths = np.outer(problem.gaussian.sd[axes], _LADDER)
    volumes = np.empty(len(points))
    for k, (z, own) in enumerate(zip(points, problem.log_capacity(points), strict=True)):
        widths = np.zeros(len(axes))
        for sign in (-1, 1):
            values = _along_axes(problem.log_capacity, z, axes, z[axes, None] + sign * lengths)
            rungs = np.cumprod(np.abs(values - own) < DIP, axis=1).sum(1)
            widths += lengths[np.arange(len(axes)), np.maximum(rungs - 1, 0)]
        volumes[k] = np.log(widths).sum()
    return volumes


def _prior_draws(fit: Fit, origin: Array, rng: np.random.Generator) -> Array:
    """Return copies of `origin` whose precise coordinates are drawn from their priors.

    A variable whose prior cannot be drawn keeps its value, and the others are drawn given that.
    """
    structure = fit.structure
    own = [values[0] for values in fit.coordinates.values(origin[None])]
    at_origin = dict(zip(structure.free, own, strict=True))

    def draws_of(rvs: list[Variable], count: int) -> dict[Variable, Array]:
        """Draw some variables given all the others; return none if they cannot be drawn."""
        part = structure.given({rv: v for rv, v in at_origin.items() if rv not in rvs})
        try:
            table = draw_precise(part, count, rng, mode="FAST_COMPILE")
        except (ValueError, NotImplementedError):
            # A prior is improper, is known only by its density, or has too tight a constraint.
            return {}
        return dict(zip(rvs, unflatten(table, part.shapes), strict=True))

    drawn = draws_of(structure.precise, _PRIOR_DRAWS) or draws_of(
        [rv for rv in structure.precise if draws_of([rv], _PRIOR_DRAWS)], _PRIOR_DRAWS
    )
    values = [drawn.get(rv, np.repeat(v[None], _PRIOR_DRAWS, 0)) for rv, v in at_origin.items()]
    z = fit.coordinates.jittered(flatten(structure.unconstrained(values), _PRIOR_DRAWS), rng)
    return np.vstack([origin, z[np.isfinite(z).all(1)]])


def _moved(origin: Array, axes: Array, values: Array) -> Array:
    """Return a copy of `origin` for each of `axes`, with that coordinate set to its value."""
    points = np.tile(origin, (len(axes), 1))
    points[np.arange(len(axes)), axes] = values
    return points


def _along_axes(
    log_density: Callable[[Array], Array], origin: Array, axes: Array, grid: Array
) -> Array:
    """Return a density on lines through `origin`, at the coordinates `grid`, (axes, places)."""
    each, flat = axes.repeat(grid.shape[1]), grid.ravel()
    parts = chunks(len(flat), len(origin))
    values = [log_density(_moved(origin, each[part], flat[part])) for part in parts]
    return np.concatenate(values).reshape(grid.shape)


def _separate_maxima(values: Array, home: Array) -> tuple[Array, Array]:
    """Return the lines and places of the highest local maxima beyond a valley from `home`.

    `values` is (lines, places), and `home` is the origin's place on each line.
    """
    places = np.arange(values.shape[1])
    rightward = np.minimum.accumulate(np.where(places >= home[:, None], values, np.inf), axis=1)
    leftward = np.where(places <= home[:, None], values, np.inf)[:, ::-1]
    floor = np.minimum(rightward, np.minimum.accumulate(leftward, axis=1)[:, ::-1])
    padded = np.pad(values, [(0, 0), (1, 1)], constant_values=-np.inf)
    is_maximum = (values > padded[:, :-2]) & (values >= padded[:, 2:])
    at_home = values[np.arange(len(values)), home, None]
    line, place = np.nonzero(is_maximum & (floor < np.minimum(values, at_home) - DIP))
    best = np.argsort(-values[line, place], kind="stable")[:_MOST_STARTS]
    return line[best], place[best]
