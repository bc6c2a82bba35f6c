"""A log-likelihood as a function of the set-valued coordinates x, with its derivatives.

The searches of this folder work on many boxes at once, each with its own fixed precise coordinates.
`Iterates` holds their state. `LogLikelihood` gives them values, and gradients and curvatures by
finite differences.

A "standard deviation" here is that of the normal whose log-density has the local curvature. Steps
are measured in those, so they adapt to the likelihood's own scale. Curvatures are made positive
definite, so that the local quadratic always has a maximum.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_randset.common import Array
from pymc_randset.execution.traits import PLAIN, Traits
from pymc_randset.numerics.arrays import LARGE_CHUNK, Batch, chunks
from pymc_randset.numerics.differences import finite_differences, relative_step
from pymc_randset.numerics.quadratic import Polytope
from pymc_randset.sources.order import Order

#: A finite difference's step is at least this share of its coordinate, or it would be lost in
#: rounding.
_LEAST_STEP = 1e-13
#: Second differences step by this many standard deviations, to see past kinks and noise.
_WIDE_STEP = 0.2
#: For the steps, a standard deviation is at most this share of the prior's width, so that they fit
#: within it.
_WIDEST = 0.25
#: A flat direction gets the curvature that loses this much log-likelihood across the box.
_SAG = 0.005
#: Precisions are kept invertible by this share of their diagonal.
_RIDGE = 1e-12
#: A step's rounding may move a point by this share of its size.
_ROUNDED = 1e-13


@dataclass
class Iterates(Batch):
    """The state of a batch of searches: points, each with a box and a local quadratic model."""

    #: (sets, precise): the precise coordinates, which a search does not move.
    held: Array
    #: (sets, d): the ends of the box to stay in, and the current point.
    lower: Array
    upper: Array
    x: Array
    #: The log-likelihood at x, (sets,), and its gradient, (sets, d).
    value: Array
    gradient: Array
    #: (sets, d, d): minus the Hessian, with any negative eigenvalues made positive.
    precision: Array
    #: Whether each search has converged. After `maximise`, that means that x is a local maximum.
    settled: Array

    @property
    def metric(self) -> Array:
        """The precision, with a little curvature added so that no direction is flat."""
        return regularised(self.precision, self.upper - self.lower, 2 * _SAG)

    @property
    def shape(self) -> Array:
        """The inverse of `metric`, with zeros for the coordinates in which the box has no width."""
        return inverse(self.metric, self.upper > self.lower)


def regularised(precision: Array, widths: Array, curvature: float) -> Array:
    """Add ``curvature / widths**2`` to the diagonal of each precision, to make it invertible."""
    added = curvature / np.where(widths > 0, widths, 1.0) ** 2
    return precision + np.eye(precision.shape[-1]) * (_RIDGE * precision + added[..., None])


def inverse(metric: Array, free: Array) -> Array:
    """Invert the rows and columns of each matrix that are `free`, and leave zeros elsewhere."""
    both = free[..., :, None] & free[..., None, :]
    inverted = np.linalg.inv(np.where(both, metric, np.eye(metric.shape[-1]))) * both
    return (inverted + inverted.swapaxes(-1, -2)) / 2


def root(metric: Array, free: Array) -> Array:
    """Return the lower Cholesky factor of ``inverse(metric, free)``.

    Factoring `metric` with its coordinates reversed gives this without inverting `metric` itself.
    """
    both = free[..., :, None] & free[..., None, :]
    backward = np.where(both, metric, np.eye(metric.shape[-1]))[..., ::-1, ::-1]
    return np.linalg.inv(np.linalg.cholesky(backward)).swapaxes(-1, -2)[..., ::-1, ::-1] * both


def squared(metric: Array, steps: Array) -> Array:
    """Return the squared lengths of `steps`, (sets, places, d), each under its set's metric."""
    return ((steps @ metric) * steps).sum(-1)


@dataclass(frozen=True)
class LogLikelihood:
    """A log-likelihood, with what the searches need to know of its domain and scale."""

    #: Maps points z, which are x and then the precise coordinates, to values that are never NaN.
    function: Callable[[Array], Array]
    #: Its number of terms, which decides how many points are evaluated at a time.
    size: int
    #: (2, d): the box in which it may be run.
    inside: Array
    #: (d,): the width of each prior's bulk; 0 for a coordinate that takes only isolated values.
    span: Array
    #: (d, d): the precision of the pilot draws. It gives the scale where there is no curvature to
    #: go by, as at a kink or where the likelihood drops to zero.
    pilot_precision: Array
    order: Order
    traits: Traits = PLAIN

    def at(self, held: Array, x: Array) -> Array:
        """Return the log-likelihood at `x`, which is (sets, d) or (sets, places, d).

        `held`, (sets, precise), has each set's precise coordinates.
        """
        flat = np.clip(x, *self.inside).reshape(-1, x.shape[-1])
        owner = np.arange(len(flat)) // (x.shape[1] if x.ndim == 3 else 1)
        values = np.empty(len(flat))
        for part in chunks(len(flat), self.size + held.shape[1]):
            values[part] = self.function(np.hstack([flat[part], held[owner[part]]]))
        return values.reshape(x.shape[:-1])

    def within(self, iterates: Iterates, x: Array) -> Array:
        """Clip `x`, (sets, d) or (sets, places, d), to the boxes, and then put it in order.

        A step to the end of a box may round to just inside it, and is put on that end. Many sets
        end there, so the last digit would decide an event that includes it.
        """
        lower, upper = (v[:, None] if x.ndim == 3 else v for v in (iterates.lower, iterates.upper))
        x = np.clip(x, lower, upper)
        for end in (lower, upper):
            x = np.where(np.abs(x - end) < _ROUNDED * np.abs(x), end, x)
        return self.order.raised(x)

    def room(self, iterates: Iterates) -> Polytope:
        """Return the polytopes of steps from the iterates that stay in their boxes and in order."""
        normals = self.order.gaps(np.eye(len(self.span))).T
        return Polytope(
            iterates.lower - iterates.x,
            iterates.upper - iterates.x,
            np.broadcast_to(normals, (len(iterates), *normals.shape)),
            -self.order.gaps(iterates.x),
        )

    def search_roots(self, iterates: Iterates) -> Array:
        """Return the roots of covariances, (sets, d, d), that shape a pattern search's steps."""
        return root(iterates.metric + self.pilot_precision, iterates.upper > iterates.lower)

    def _stencil(self, iterates: Iterates) -> Array:
        """Return the precisions that set the steps of finite differences."""
        return regularised(iterates.precision, self.span, _WIDEST**-2)

    def gradients(self, iterates: Iterates) -> Array:
        """Return the gradients at the iterates, (sets, d), by one-sided differences.

        A step goes forward, or backward if that leaves the domain or gives no finite value. The
        derivative is 0 if both fail, and where the box has no width.
        """
        gradients = np.zeros(iterates.x.shape)
        deviations = np.einsum("nii->ni", self._stencil(iterates)) ** -0.5
        steps = np.maximum(
            relative_step(self.traits.noisy) * deviations, _LEAST_STEP * np.abs(iterates.x)
        )
        x = np.clip(iterates.x, *self.inside)
        wanted = iterates.upper > iterates.lower
        for sign in (1, -1):
            ends = x + sign * steps
            is_tried = wanted & (ends >= self.inside[0]) & (ends <= self.inside[1])
            _, quotients = finite_differences(
                lambda row, points: self.at(iterates.held[row], points),
                x,
                np.arange(x.shape[1]),
                np.where(is_tried, ends, x),
                iterates.value,
            )
            # The known curvature removes the leading error of a one-sided difference.
            quotients += (ends - x) * np.einsum("nii->ni", iterates.precision) / 2
            is_good = is_tried & np.isfinite(quotients)
            gradients[is_good] = quotients[is_good]
            wanted &= ~is_good
            if not wanted.any():
                break
        return gradients

    def curvatures(self, iterates: Iterates) -> Array:
        """Return new precisions at the iterates, (sets, d, d), by second differences.

        The steps follow the axes that whiten the old precisions, so a narrow ridge is measured
        along and across itself. Where a value is not finite, the old precision is kept.
        """
        d = len(self.span)
        parts = chunks(len(iterates), d**3, LARGE_CHUNK)
        return np.concatenate([iterates.precision[:0], *[self._curved(iterates[p]) for p in parts]])

    def _curved(self, iterates: Iterates) -> Array:
        free = np.flatnonzero(self.span > 0)
        size, axes = len(free), np.eye(len(free))
        first, second = np.triu_indices(size, 1)
        # The stencil has the centre, a step each way along each axis, and one along each pair of
        # axes. It is shifted as a whole to fit in the domain.
        pattern = np.vstack([np.zeros(size), axes, -axes, axes[first] + axes[second]])
        scales = _WIDE_STEP * root(self._stencil(iterates), self.span > 0)[..., free]
        steps = pattern @ scales.swapaxes(1, 2)
        centre = np.clip(iterates.x, self.inside[0] - steps.min(1), self.inside[1] - steps.max(1))
        log_likelihoods = self.at(iterates.held, centre[:, None] + steps)
        ahead, behind, across = np.split(
            log_likelihoods[:, 1:] - log_likelihoods[:, :1], [size, 2 * size], axis=1
        )
        whitened = -axes * (ahead + behind)[:, None]
        whitened[:, first, second] = whitened[:, second, first] = (
            ahead[:, first] + ahead[:, second] - across
        )
        known = np.isfinite(whitened).all((1, 2))
        # Make the eigenvalues positive, and go back from the stencil's coordinates to those of x.
        eigenvalues, vectors = np.linalg.eigh(whitened[known])
        half = np.linalg.solve(
            scales[known][:, free].swapaxes(1, 2), vectors * np.sqrt(np.abs(eigenvalues))[:, None]
        )
        precision = iterates.precision.copy()
        precision[np.ix_(known, free, free)] = half @ half.swapaxes(1, 2)
        return precision
