"""The capacity density of each kind of random set, and its map to a standard normal variable.

The capacity density at x is the chance that the random set holds x, scaled to integrate to 1 (Hoang
and Matthies 2018). It is the prior from which ``pm.sample`` makes the pilot draws.

Such a density has steps, gaps, and zeros where two bounds cross, all of which stall NUTS. We
therefore sample a standard normal score z, and map it through the normal cdf and the density's
quantile function. NUTS then sees a standard normal prior. For continuous sets the density and the
map are tables, accurate to interpolation error; for mass functions they are exact.

`capacity_of` picks the class that suits a set.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor
from scipy import special

from pymc_randset.common import Array
from pymc_randset.distributions.spline import Spline, locate, log_meets
from pymc_randset.sets.base import RandomSet
from pymc_randset.sets.continuous import ContinuousSet, curves_of, log_contour
from pymc_randset.sets.mass import MassFunction, focal_of
from pymc_randset.sources.curve import HUGE, log_integrals, probit_from_tails

#: With up to this many boxes, a step of NUTS seldom crosses the face of one, so the exact gradient
#: of the map serves.
_FEW_BOXES = 20
#: With more boxes, the gradient is a central difference over this many standard deviations each
#: way, which is about one step of NUTS.
_SMOOTHING = 0.3
#: A power of two so large that any score times it is a whole number, which `floor` leaves as it is.
_BEYOND_DIGITS = np.float64(2.0**200)


def uniform(z: Tensor) -> Tensor:
    """Return the standard normal cdf at `z`."""
    return pt.erfc(-z * np.sqrt(0.5)) / 2


def normal(u: Tensor) -> Tensor:
    """Return the standard normal quantile of `u`, clipped so that it stays finite."""
    return -np.sqrt(2) * pt.erfcinv(2 * pt.clip(u, 1e-300, 1 - 2.0**-53))


def log_normal_density(z: Tensor) -> Tensor:
    return -z * z / 2 - np.log(2 * np.pi) / 2


class Capacity(ABC):
    """A capacity density and its map from normal scores, as PyTensor graphs.

    The methods act on each element, except that `Boxes` takes the last axis as one vector.
    """

    dtype = "float64"

    @abstractmethod
    def logp(self, x: Tensor) -> Tensor:
        """Return the normalised log-density at `x`."""

    @abstractmethod
    def from_normal(self, z: Tensor) -> Tensor:
        """Return the values for the scores `z`; standard normal scores give this density."""

    def to_normal(self, x: Tensor) -> Tensor:
        """Return the scores of the values `x`. A discrete density has no such inverse."""
        raise NotImplementedError

    def log_jacobian(self, z: Tensor) -> Tensor:
        """Return the log-Jacobian of `from_normal`, which makes the density of `z` normal."""
        return log_normal_density(z) - self.logp(self.from_normal(z))


class Flat(Capacity):
    """The uniform density of an interval, or of one for each component: `ends` is (..., 2)."""

    def __init__(self, ends: Array) -> None:
        self.lower, self.upper = ends[..., 0], ends[..., 1]

    def logp(self, x: Tensor) -> Tensor:
        return pt.switch(
            (x >= self.lower) & (x <= self.upper), -np.log(self.upper - self.lower), -np.inf
        )

    def from_normal(self, z: Tensor) -> Tensor:
        width = self.upper - self.lower
        # Measure from the nearer end, so that both tails keep their precision.
        return pt.switch(z < 0, self.lower + width * uniform(z), self.upper - width * uniform(-z))

    def to_normal(self, x: Tensor) -> Tensor:
        return normal((x - self.lower) / (self.upper - self.lower))

    def log_jacobian(self, z: Tensor) -> Tensor:
        return log_normal_density(z) + np.log(self.upper - self.lower)


def _solid_parts(random_set: MassFunction) -> tuple[Array, Array]:
    """Return the parts of the focal sets that have volume, and the mass of each one's focal set.

    Points have no weight in a density. If the set has nothing else, very thin intervals stand in
    for them, so that there are pilot draws at all; the set samplers use the points themselves.
    """
    parts, masses = focal_of(random_set).parts, random_set.masses[focal_of(random_set).owner]
    solid = (parts[..., 1] > parts[..., 0]).all(-1)
    if solid.any():
        return parts[solid], masses[solid]
    size = np.abs(parts).max((0, 2))
    sliver = 1e-9 * np.where(size > 0, size, 1.0) * (parts[..., 1] == parts[..., 0])
    return parts + sliver[..., None] * [-1, 1], masses


def covered_mass(starts: Array, stops: Array, masses: Array, cells: int) -> Array:
    """Return the mass over each cell of a grid; each mass covers ``starts <= cell < stops``."""

    def total(weights: Array) -> Array:
        steps = np.zeros(cells + 1, np.longdouble)
        np.add.at(steps, starts, weights)
        np.subtract.at(steps, stops, weights)
        return np.cumsum(steps)[:-1].astype(float)

    # Rounding in the running sum must neither fill a gap nor empty a cell.
    return np.where(total(np.ones(len(masses))) > 0, np.maximum(total(masses), masses.min()), 0.0)


class Staircase(Capacity):
    """The piecewise constant density of a mass function on the line.

    `parts` is (parts, 1, 2) and `masses` is (parts,), as from `_solid_parts`.
    """

    def __init__(self, parts: Array, masses: Array) -> None:
        knots, places = np.unique(parts[:, 0].ravel(), return_inverse=True)
        starts, stops = places.reshape(-1, 2).T
        # Intervals include their ends, so a knot can have more mass than the stretch on either
        # side. Cells therefore alternate: below the first knot, the knot itself, the stretch after
        # it, and so on.
        by_cell = covered_mass(2 * starts + 1, 2 * stops + 2, masses, 2 * len(knots) + 1)
        by_cell = by_cell / (by_cell[2:-1:2] @ np.diff(knots))
        with np.errstate(divide="ignore"):
            self.knots, self.log_densities = knots, np.log(by_cell)
        # The quantile function jumps over gaps, so it keeps only the stretches with mass.
        density = by_cell[2:-1:2]
        self.left, self.right, self.density = (
            v[density > 0] for v in (knots[:-1], knots[1:], density)
        )
        self.cdf = np.append(0, np.cumsum(self.density * (self.right - self.left))[:-1])

    def logp(self, x: Tensor) -> Tensor:
        cell = locate(self.knots, x) + locate(self.knots, x, "left")
        return pt.constant(self.log_densities)[cell]

    def _step(self, step: Tensor) -> list[Tensor]:
        """Return the two ends, the density and the cdf at the left end of the indexed steps."""
        return [pt.constant(v)[step] for v in (self.left, self.right, self.density, self.cdf)]

    def from_normal(self, z: Tensor) -> Tensor:
        left, right, density, cdf = self._step(locate(self.cdf[1:], uniform(z)))
        return pt.clip(left + (uniform(z) - cdf) / density, left, right)

    def to_normal(self, x: Tensor) -> Tensor:
        left, right, density, cdf = self._step(locate(self.left[1:], x))
        return normal(cdf + density * (pt.clip(x, left, right) - left))


class Band(Capacity):
    """The density of a p-box or a possibility distribution: the gap between its two cdfs.

    Its cdf has no closed form. We integrate the density between knots, and interpolate the map to
    normal scores, and its inverse, by monotone cubic splines.
    """

    def __init__(self, random_set: ContinuousSet) -> None:
        self.curves = curves_of(random_set)
        # Start from the knots of both cdfs and their quantiles, out to where the tails underflow.
        levels = np.linspace(-38, 38, 1521)
        knots = np.unique(
            np.concatenate([v for c in self.curves for v in (c.x, c.quantile(levels))])
        )

        log_density = partial(log_contour, random_set)
        # Add knots where the density changes fast, as beside a crossing of the bounds, unless the
        # piece has next to no mass.
        for _ in range(5):
            pieces, widths = log_integrals(log_density, knots), np.diff(knots)
            with np.errstate(invalid="ignore"):
                near_start, near_end = knots[:-1] + 0.1 * widths, knots[:-1] + 0.9 * widths
                change = log_density(near_start) - log_density(near_end)
            steep = (np.abs(change) > 0.03) & (pieces > special.logsumexp(pieces) - 16)
            knots = np.union1d(knots, (knots[:-1] + widths / 2)[steep])
        pieces = log_integrals(log_density, knots)
        self.log_area = special.logsumexp(pieces)
        if np.exp(pieces - self.log_area)[np.abs(knots[1:]) > HUGE**0.9].sum() > 1e-6:
            raise ValueError(
                f"`random_set`, {random_set!r}, has an infinite area between its bounds, so it "
                "has no capacity density. Use bounds with lighter tails, or state the widest "
                "values that are possible, as in rs.combine(random_set, rs.Interval(0, 1000))."
            )
        # Find the score at both ends of each piece, (2, pieces), summing each tail by itself to
        # keep its precision. Gaps, and pieces whose probability underflows, are dropped.
        kept = pieces > -np.inf
        x, pieces = np.stack([knots[:-1], knots[1:]])[:, kept], pieces[kept] - self.log_area
        below = np.append(-np.inf, np.logaddexp.accumulate(pieces))
        above = np.append(np.logaddexp.accumulate(pieces[::-1])[::-1], -np.inf)
        z = np.maximum.accumulate(np.clip(probit_from_tails(below, above), -1e4, 1e4))
        z = np.stack([z[:-1], z[1:]])
        kept = (z[1] > z[0]) & (np.abs(z) < 40).any(0)
        x, z = x[:, kept], np.clip(z[:, kept], -41, 41)
        # The derivative dx/dz is the normal density over this one. It is taken just inside each
        # piece, because the density may jump at a knot.
        just_inside = x + 1e-7 * (x[::-1] - x)
        with np.errstate(all="ignore"):
            derivatives = np.exp(
                -(z**2) / 2 - np.log(2 * np.pi) / 2 - log_density(just_inside) + self.log_area
            )
            self.quantile, self.probit = (
                Spline.through(z, x, derivatives),
                Spline.through(x, z, 1 / derivatives),
            )

    def logp(self, x: Tensor) -> Tensor:
        return log_meets(self.curves, x, x) - self.log_area

    def from_normal(self, z: Tensor) -> Tensor:
        return self.quantile(z)

    def to_normal(self, x: Tensor) -> Tensor:
        return self.probit(x)


class Finite(Capacity):
    """The probabilities of a mass function on integers: each value's plausibility, normalised."""

    dtype = "int64"

    def __init__(self, random_set: MassFunction) -> None:
        self.values, places = np.unique(focal_of(random_set).parts[:, 0, 0], return_inverse=True)
        weights = np.bincount(places, random_set.masses[focal_of(random_set).owner])
        self.chances = weights / weights.sum()

    def logp(self, x: Tensor) -> Tensor:
        place = locate(self.values[1:], x.astype("float64"))
        return pt.switch(
            pt.eq(pt.constant(self.values)[place], x),
            pt.constant(np.log(self.chances))[place],
            -np.inf,
        )

    def from_normal(self, z: Tensor) -> Tensor:
        return pt.constant(self.values.astype("int64"))[
            locate(np.cumsum(self.chances)[:-1], uniform(z))
        ]


class Components(Capacity):
    """The densities of independent components along the last axis.

    Each of `groups` is a density and the places along that axis which share it.
    """

    def __init__(self, groups: Sequence[tuple[Capacity, list[int]]]) -> None:
        self.groups, self.dtype = groups, groups[0][0].dtype

    def _each(self, method: str, x: Tensor) -> Tensor:
        """Apply a method of each group's density to its own places, and restore their order."""
        results = [getattr(capacity, method)(x[..., places]) for capacity, places in self.groups]
        order = np.argsort(np.concatenate([places for _, places in self.groups]))
        return pt.concatenate(results, axis=x.type.ndim - 1)[..., order]

    def logp(self, x: Tensor) -> Tensor:
        return self._each("logp", x)

    def from_normal(self, z: Tensor) -> Tensor:
        return self._each("from_normal", z)

    def to_normal(self, x: Tensor) -> Tensor:
        return self._each("to_normal", x)

    def log_jacobian(self, z: Tensor) -> Tensor:
        return self._each("log_jacobian", z)


class Boxes(Capacity):
    """The joint density of a mass function on boxes; `parts` is (boxes, parameters, 2).

    The map takes one axis at a time, by its cdf given the axes before it (Rosenblatt 1952).
    """

    def __init__(self, parts: Array, masses: Array) -> None:
        self.lower, self.upper = parts[..., 0], parts[..., 1]
        self.densities = masses / (masses @ np.prod(self.upper - self.lower, axis=1))

    def logp(self, x: Tensor) -> Tensor:
        inside = ((x[..., None, :] >= self.lower) & (x[..., None, :] <= self.upper)).all(-1)
        return pt.log((inside * self.densities).sum(-1))

    def _axis(self, before: list[Tensor]) -> tuple[Array, Tensor]:
        """Return the knots of the next axis, and its cdf there given the values `before` it."""
        axis = len(before)
        # Integrate out the later axes, and keep the boxes that hold the earlier values.
        weights = pt.constant(
            self.densities * np.prod((self.upper - self.lower)[:, axis + 1 :], axis=1)
        )
        for k, x in enumerate(before):
            weights = weights * (
                (x[..., None] >= self.lower[:, k]) & (x[..., None] <= self.upper[:, k])
            )
        ends = np.concatenate([self.lower[:, axis], self.upper[:, axis]])
        order = np.argsort(ends, kind="stable")
        steps = pt.concatenate([weights, -weights], axis=weights.type.ndim - 1)[..., order]
        # Count the boxes too: rounding in the running sum must not fill a gap.
        density = pt.cumsum(steps, axis=-1) * (pt.cumsum(pt.sign(steps), axis=-1) > 0)
        cdf = pt.cumsum(density[..., :-1] * np.diff(ends[order]), axis=-1)
        cdf = pt.concatenate([pt.zeros_like(cdf[..., :1]), cdf], axis=cdf.type.ndim - 1)
        return ends[order], cdf / cdf[..., -1:]

    def from_normal(self, z: Tensor) -> Tensor:
        """Return the exact map; with many boxes, its gradient is that of a smoothed one.

        Each axis jumps a little whenever an earlier one crosses the face of a box. The true
        gradient misses the trend of those jumps, so NUTS would shrink its steps without end. Any
        gradient leaves its draws exact, because they are weighed by the density itself.
        """
        count, size = self.lower.shape
        if count <= _FEW_BOXES:
            return self._quantiles(z)
        # This equals z and has no gradient. PyMC 5 would rewrite `disconnected_grad` away.
        fixed = pt.floor(z * _BEYOND_DIGITS) / _BEYOND_DIGITS
        steps = _SMOOTHING * np.eye(size)
        shifts = np.vstack([np.zeros(size), steps, -steps])
        x = self._quantiles(fixed[..., None, :] + shifts)
        jacobian = (x[..., 1 : size + 1, :] - x[..., size + 1 :, :]) / (2 * _SMOOTHING)
        # The second term is zero, but gives the result the gradient of the central differences.
        return x[..., 0, :] + ((z - fixed)[..., None] * jacobian).sum(-2)

    def _quantiles(self, z: Tensor) -> Tensor:
        """Return the exact map of scores (..., parameters), inverting each conditional cdf."""
        values: list[Tensor] = []
        for axis in range(self.lower.shape[1]):
            knots, cdf = self._axis(values)
            u = pt.clip(uniform(z[..., axis]), 0.0, 1 - 1e-15)[..., None]
            is_in_step = (cdf[..., :-1] <= u) & (u < cdf[..., 1:])
            share = (u - cdf[..., :-1]) / pt.switch(is_in_step, cdf[..., 1:] - cdf[..., :-1], 1.0)
            values.append(
                (is_in_step * pt.minimum(knots[:-1] + share * np.diff(knots), knots[1:])).sum(-1)
            )
        return pt.stack(values, axis=-1)

    def to_normal(self, x: Tensor) -> Tensor:
        values = []
        for axis in range(self.lower.shape[1]):
            knots, cdf = self._axis([x[..., k] for k in range(axis)])
            share = pt.clip(
                (x[..., axis, None] - knots[:-1]) / np.maximum(np.diff(knots), 1e-200), 0, 1
            )
            values.append(normal((share * (cdf[..., 1:] - cdf[..., :-1])).sum(-1)))
        return pt.stack(values, axis=-1)

    def log_jacobian(self, z: Tensor) -> Tensor:
        return log_normal_density(z).sum(-1) - self.logp(self.from_normal(z))


#: A `Band` is slow to tabulate, so each is kept for as long as its set lives.
_BANDS: WeakKeyDictionary[RandomSet, Band] = WeakKeyDictionary()


def _capacity(random_set: RandomSet) -> Capacity:
    if isinstance(random_set, ContinuousSet):
        if random_set not in _BANDS:
            _BANDS[random_set] = Band(random_set)
        return _BANDS[random_set]
    if not isinstance(random_set, MassFunction):
        raise NotImplementedError(
            f"A {type(random_set).__name__} cannot be a prior, because pm.sample has no density "
            "for it. Derive it from ContinuousSet or MassFunction, or give it a Capacity in "
            "pymc_randset.distributions.capacity."
        )
    if focal_of(random_set).discrete:
        return Finite(random_set)
    parts, masses = _solid_parts(random_set)
    if focal_of(random_set).joint:
        return Boxes(parts, masses)
    return Flat(parts[0, 0]) if len(parts) == 1 else Staircase(parts, masses)


def capacity_of(sets: RandomSet | Sequence[RandomSet]) -> Capacity:
    """Return the capacity density of a random set, or of a list of independent ones."""
    if isinstance(sets, RandomSet):
        return _capacity(sets)
    groups = [
        (_capacity(s), [k for k, other in enumerate(sets) if other is s])
        for s in dict.fromkeys(sets)
    ]
    if len({capacity.dtype for capacity, _ in groups}) > 1:
        raise ValueError(
            "`random_set` mixes discrete and continuous sets. Make them separate variables."
        )
    # Intervals share one graph, so that a long list of them compiles as fast as one.
    flat = {k: (c.lower, c.upper) for c, places in groups if isinstance(c, Flat) for k in places}
    groups = [(c, places) for c, places in groups if not isinstance(c, Flat)]
    return Components(
        [*groups, (Flat(np.array(list(flat.values()))), list(flat))] if flat else groups
    )
