"""Find the range of each row's quantile over a box of its distribution's parameters.

A predicted reading is its distribution's quantile at a random level. Over one set, each parameter
of that distribution has a range, and together the ranges form a box. The box holds every
combination that the set allows, and may hold others, so it errs outward when several parameters
vary.

If the quantile is monotone in each parameter, its extremes lie at corners of the box. Otherwise
they must be searched for. A quantile may cost 64 calls of the cdf, so the search uses the cdf
itself: a point has a quantile beyond the range found so far just if its cdf at an end of that range
is on the wrong side of the level. We maximise that *excess*, move the ends to the best point's
quantiles, and repeat. This adapts the iteration of Dinkelbach (1967) for fractional programmes.
Every end is attained in the box, so a search that misses a maximum errs inward.

Levels are on the scale of the noise's latent (see `model.rows`), and shaped (sets, rows).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from pymc_randset.common import Array
from pymc_randset.execution.traits import Traits
from pymc_randset.geometry.extremes import SIGNS, Extremes
from pymc_randset.geometry.regions import Regions
from pymc_randset.geometry.search import search_rough
from pymc_randset.geometry.target import Target
from pymc_randset.model.rows import Noise, as_rows
from pymc_randset.numerics.arrays import chunks
from pymc_randset.sources.curve import HUGE

#: A box has at most this many axes; each doubles the corners at which a cdf is inverted.
MOST_AXES = 6
#: The nodes along each axis of the grid of starts, by the number of axes. They are chosen so that a
#: grid costs about as much as one inversion, which is 64 calls of the cdf.
_NODES = {1: 17, 2: 7}
#: With more axes than that, each gets its two ends and its middle.
_FEWEST_NODES = 3
#: The search ends when no point moves a row's log-odds by this, far below Monte Carlo error.
_TOLERANCE = 1e-3
#: An excess is clipped to this size, so that the -inf of invalid parameters does not swamp the
#: search's scale.
_LEAST_EXCESS = -10.0
#: A negative binomial's shapes are tried this far apart in their logarithm, between these limits.
#: Beyond those, its readings are all 0, or it is a Poisson distribution.
_SHAPE_STEP = 0.5
_SHAPES = (1e-12, 1e12)
#: Between two such shapes, the log-odds of its cdf pass both of theirs by at most half of this,
#: as measured for means from 0.01 to 100,000.
_BETWEEN_SHAPES = 0.035


@dataclass(frozen=True)
class Box:
    """The ranges of a noise's parameters in each set, as the image of a unit cube.

    A point of the cube is given by `shares`: one number in [0, 1] for each axis. Elements of a
    parameter that belong to different rows move along the same axis, so the cube has only as many
    axes as one row has varying parameters.
    """

    noise: Noise
    #: The shape of the rows.
    shape: tuple[int, ...]
    #: Each parameter's ranges, as (sets, *its shape, 2).
    bounds: Sequence[Array]
    #: For each parameter, the axis of the cube that moves each of its elements.
    axes: Sequence[Array]
    #: The number of axes of the cube.
    count: int

    @classmethod
    def of(
        cls, noise: Noise, shape: tuple[int, ...], bounds: Sequence[Array], rng: np.random.Generator
    ) -> "Box":
        """Return the box of these `bounds`. Elements share an axis if no row depends on two."""
        axes, count = [], 0
        for number, ends in enumerate(bounds[: len(noise.parameters)]):
            parameter_shape = ends.shape[1:-1]
            # The core is the fewest trailing dimensions that a single row reads in full, such as a
            # mixture's components. Each varying element of the core needs an axis of its own.
            core = next(
                core
                for core in range(len(parameter_shape) + 1)
                if noise.elementwise or _keeps_rows_apart(noise, shape, bounds, number, core, rng)
            )
            core_shape = parameter_shape[len(parameter_shape) - core :]
            varies = (ends[..., 1] > ends[..., 0]).reshape(-1, *core_shape).any(0)
            places = count + np.cumsum(varies).reshape(core_shape) - 1
            # An element that never varies may follow any axis.
            axes.append(np.broadcast_to(np.maximum(places, 0), parameter_shape))
            count += int(varies.sum())
        return cls(noise, shape, bounds, axes, count)

    def __getitem__(self, sets: Array | slice) -> "Box":
        return replace(self, bounds=[ends[sets] for ends in self.bounds])

    def at(self, shares: Array) -> list[Array]:
        """Return the parameters at one point of each set's box."""
        shares = np.broadcast_to(shares, (len(self.bounds[0]), self.count))
        values = []
        for parameter, ends, axes in zip(
            self.noise.parameters, self.bounds, self.axes, strict=False
        ):
            low, high = ends[..., 0], ends[..., 1]
            share = shares[:, axes] if self.count else 0.0
            # A positive range is divided by ratios, so that a wide scale's small end is seen.
            inside = np.where(low > 0, low * (high / low) ** share, low + (high - low) * share)
            value = np.where(share == 1, high, np.where((share == 0) | (low == high), low, inside))
            values.append(value if parameter.dtype.startswith("float") else np.rint(value))
        return values

    def quantiles(self, shares: Array, levels: Array) -> Array:
        """Return each row's quantile at a point; NaN where the parameters are invalid together."""
        values = self.noise.quantile(levels, self.at(shares), self.shape)
        return np.where(np.isposinf(values), np.nan, values)

    def excess(self, shares: Array, levels: Array, ends: Array) -> Array:
        """Return how far, in log-odds, a point puts some row's quantile beyond its `ends`.

        `ends` are (sets, rows, 2) and the result is (sets,). It is positive if the point would
        widen some row's range. A row counts as -inf if its cdf never reaches the level, as under
        invalid parameters.
        """
        least, greatest = np.nextafter(ends[..., 0], -np.inf), ends[..., 1]
        values = np.stack([least, greatest, np.full(levels.shape, HUGE)], axis=1)
        at_least, at_greatest, at_infinity = np.moveaxis(
            self.noise.latent(values, self.at(shares), self.shape), 1, 0
        )
        beyond = np.fmax(at_least - levels, levels - at_greatest)
        return np.where((at_infinity > levels) & ~np.isnan(beyond), beyond, -np.inf).max(1)


def _keeps_rows_apart(
    noise: Noise,
    shape: tuple[int, ...],
    bounds: Sequence[Array],
    number: int,
    core: int,
    rng: np.random.Generator,
) -> bool:
    """Whether each row reads only its own entry along a parameter's leading dimensions.

    The parameter is `bounds[number]`, and the leading dimensions are all but its last `core`.
    Matching shapes do not prove this, so it is also tested by a random perturbation.
    """
    parameter_shape = bounds[number].shape[1:-1]
    lead = parameter_shape[: len(parameter_shape) - core]
    if math.prod(lead) == 1:
        return True
    if len(lead) > len(shape) or any(
        n not in (1, m) for n, m in zip(lead[::-1], shape[::-1], strict=False)
    ):
        return False
    # In each of 32 sets, move half of the elements and see that the other rows stay.
    before = [ends[:32, ..., 0] for ends in bounds]
    count = len(before[0])
    moved = rng.random((count, *lead)) < 0.5
    after = before.copy()
    after[number] = np.where(
        moved.reshape(*moved.shape, *[1] * core), bounds[number][:32, ..., 1], before[number]
    )
    medians = noise.quantile(np.zeros((count, math.prod(shape))), before, shape)[:, None]
    # A second value, since a change of scale leaves a median where it is.
    values = np.concatenate([medians, medians + 0.1 * (1 + np.abs(medians))], axis=1)
    old, new = (noise.latent(values, p, shape) for p in (before, after))
    same = np.isclose(old, new, rtol=1e-12, atol=0, equal_nan=True)
    stays = ~moved.reshape(count, *[1] * (len(shape) - len(lead)), *lead)
    return bool(same.all(1).reshape(count, *shape)[np.broadcast_to(stays, (count, *shape))].all())


def quantile_ranges(box: Box, levels: Array) -> Array:
    """Return the least and greatest quantile of each row at its level: (sets, rows, 2).

    A row for which no valid parameters are found gets the empty range (inf, -inf).
    """
    corners = np.array(
        [box.quantiles(np.array(c), levels) for c in product((0.0, 1.0), repeat=box.count)]
    )
    ends = np.stack(
        [np.fmin.reduce(corners, initial=np.inf), np.fmax.reduce(corners, initial=-np.inf)], axis=-1
    )
    # The corners settle a set only if the quantile is monotone and all of them are valid. The other
    # sets are searched until their ends stop moving.
    doubtful = np.isnan(corners).any((0, 2)) | (not box.noise.monotone)
    active = np.flatnonzero(doubtful & (box.count > 0))
    while len(active):
        shares, excess = _furthest(box[active], levels[active], ends[active])
        active, shares = active[excess > _TOLERANCE], shares[excess > _TOLERANCE]
        if len(active):
            quantiles, old = box[active].quantiles(shares, levels[active]), ends[active]
            ends[active] = np.stack(
                [np.fmin(old[..., 0], quantiles), np.fmax(old[..., 1], quantiles)], -1
            )
            active = active[(ends[active] != old).any((1, 2))]
    return ends


def ranges_by_mean(
    noise: Noise, shape: tuple[int, ...], sizes: Array, means: Array, levels: Array
) -> Array:
    """Return the ranges of a negative binomial's quantiles, given those of its shape and mean.

    A quantile rises with the mean, but may turn with the shape. So a grid of shapes is tried, and
    the `levels`, (sets, *shape), are moved outward by what may lie between its points.
    """
    least, greatest = (as_rows(sizes[..., end], shape).clip(*_SHAPES) for end in (0, 1))
    steps = np.ceil(np.log(greatest / least).max(1) / _SHAPE_STEP)
    ends = np.full((len(levels), levels[0].size, 2), np.inf)
    for k in range(int(steps.max()) + 1):
        at = np.flatnonzero(steps >= k)
        size = least[at] * (greatest / least)[at] ** (k / np.maximum(steps[at, None], 1))
        slack = _BETWEEN_SHAPES * (np.log(greatest / least)[at] / _SHAPE_STEP).clip(max=1) ** 2
        for end, sign in enumerate(SIGNS):
            mean = as_rows(means[at, ..., end], shape).clip(0)
            own = levels[at].reshape(len(at), -1) - sign * slack
            found = noise.quantile(own, [size, size / (size + mean)], (own.shape[1],))
            ends[at, :, end] = np.minimum(ends[at, :, end], sign * found)
    return (ends * SIGNS).reshape(*levels.shape, 2)


def _furthest(box: Box, levels: Array, ends: Array) -> tuple[Array, Array]:
    """Return each set's point of greatest excess, (sets, axes), and that excess, (sets,).

    The searches start from a Chebyshev grid. One search would not do: the corners that gave the
    present ends are local maxima, and they outrank the nodes on either side of a higher maximum.
    """

    def excess(rows: Array) -> Array:
        """Each row is a point of the cube, and then the index of its set."""
        found = np.empty((len(rows), 1))
        for part in chunks(len(rows), levels.shape[1]):
            sets = rows[part, -1].astype(int)
            found[part, 0] = box[sets].excess(rows[part, :-1], levels[sets], ends[sets])
        return np.clip(found, _LEAST_EXCESS, -_LEAST_EXCESS)

    count = len(levels)
    nodes = (1 - np.cos(np.linspace(0, np.pi, _NODES.get(box.count, _FEWEST_NODES)))) / 2
    grid = np.tile(list(product(nodes, repeat=box.count)), (count, 1, 1))
    cubes = Regions.boxes(grid[:, 0], grid[:, -1], np.arange(count)[:, None])
    # A cdf is slow beside arithmetic, and far out in a tail it has few good digits.
    target = Target(excess, np.ones(box.count + 1, bool), traits=Traits(expensive=True, noisy=True))
    found = Extremes(target, replace(cubes, points=grid))
    # `Extremes` numbers each set's two ends in turn, and holds a maximum as a negated minimum.
    greatest = 2 * np.arange(count) + 1
    search_rough(found, greatest)
    return found.where[greatest], -found.least[greatest]
