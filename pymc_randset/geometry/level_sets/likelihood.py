"""A log-likelihood as a surface over x, and its hills. All derivatives are finite differences."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_randset.common import Array
from pymc_randset.execution.traits import PLAIN, Traits
from pymc_randset.numerics.arrays import LARGE_CHUNK, Batch, chunks
from pymc_randset.numerics.differences import finite_differences, relative_step
from pymc_randset.numerics.quadratic import Polytope
from pymc_randset.sources.order import Order

#: A finite difference's step is at least this share of its coordinate, or it would be lost in rounding.
_LEAST_STEP = 1e-13
#: Curvatures step by this many deviations, to see past kinks and noise.
_WIDE_STEP = 0.2
#: For those steps a deviation is at most this share of the prior, so that they fit within it.
_WIDEST = 0.25
#: A flat direction gets the curvature that loses this much, in logs, across the box.
_SAG = 0.005
#: Precisions are kept invertible by this share of their diagonal.
_RIDGE = 1e-12


@dataclass
class Iterates(Batch):
    """Points of the surface, each with a box to stay in and a quadratic that fits around it."""

    #: The precise coordinates.
    held: Array
    lower: Array
    upper: Array
    x: Array
    height: Array
    gradient: Array
    #: Minus the second derivatives, made positive.
    precision: Array
    #: Whether x is a peak.
    settled: Array

    @property
    def metric(self) -> Array:
        """The precision, bent so that no direction is flat."""
        return regularised(self.precision, self.upper - self.lower, 2 * _SAG)

    @property
    def shape(self) -> Array:
        return inverse(self.metric, self.upper > self.lower)


def regularised(precision: Array, widths: Array, curvature: float) -> Array:
    """Add a curvature on the scale of `widths`."""
    added = curvature / np.where(widths > 0, widths, 1.0) ** 2
    return precision + np.eye(precision.shape[-1]) * (_RIDGE * precision + added[..., None])


def inverse(metric: Array, free: Array) -> Array:
    """Invert the part of each matrix that is `free`, and leave zeros elsewhere."""
    both = free[..., :, None] & free[..., None, :]
    found = np.linalg.inv(np.where(both, metric, np.eye(metric.shape[-1]))) * both
    return (found + found.swapaxes(-1, -2)) / 2


def root(metric: Array, free: Array) -> Array:
    """Return a lower triangle whose square is that inverse; it needs no inverse of `metric`."""
    both = free[..., :, None] & free[..., None, :]
    backward = np.where(both, metric, np.eye(metric.shape[-1]))[..., ::-1, ::-1]
    return np.linalg.inv(np.linalg.cholesky(backward)).swapaxes(-1, -2)[..., ::-1, ::-1] * both


def squared(metric: Array, steps: Array) -> Array:
    """Return the squared lengths of (sets, places, d)."""
    return ((steps @ metric) * steps).sum(-1)


@dataclass(frozen=True)
class LogLikelihood:
    #: From points z to the log-likelihood, which is never NaN; and its number of terms.
    function: Callable[[Array], Array]
    size: int
    #: (2, d): where it may be run, and the width of each prior's bulk; 0 for isolated values.
    inside: Array
    span: Array
    #: The cloud's precision, which gives the scale where walls or kinks leave no curvature.
    typical: Array
    order: Order
    traits: Traits = PLAIN

    def at(self, held: Array, x: Array) -> Array:
        """Return the heights at (sets, d) or (sets, places, d)."""
        flat = np.clip(x, *self.inside).reshape(-1, x.shape[-1])
        owner = np.arange(len(flat)) // (x.shape[1] if x.ndim == 3 else 1)
        heights = np.empty(len(flat))
        for part in chunks(len(flat), self.size + held.shape[1]):
            heights[part] = self.function(np.hstack([flat[part], held[owner[part]]]))
        return heights.reshape(x.shape[:-1])

    def within(self, iterates: Iterates, x: Array) -> Array:
        """Return points of the boxes, in order, near (sets, d) or (sets, places, d)."""
        lower, upper = (v[:, None] if x.ndim == 3 else v for v in (iterates.lower, iterates.upper))
        return self.order.raised(np.clip(x, lower, upper))

    def room(self, iterates: Iterates) -> Polytope:
        """Return the steps that stay in the boxes, and in order."""
        normals = self.order.gaps(np.eye(len(self.span))).T
        return Polytope(
            iterates.lower - iterates.x,
            iterates.upper - iterates.x,
            np.broadcast_to(normals, (len(iterates), *normals.shape)),
            -self.order.gaps(iterates.x),
        )

    def compass(self, iterates: Iterates) -> Array:
        """Return the roots of the steps for a search without slopes."""
        return root(iterates.metric + self.typical, iterates.upper > iterates.lower)

    def _stencil(self, iterates: Iterates) -> Array:
        return regularised(iterates.precision, self.span, _WIDEST**-2)

    def gradients(self, iterates: Iterates) -> Array:
        """Step forward, or backward where that meets an edge; the known curvature is taken out."""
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
            _, found = finite_differences(
                lambda row, points: self.at(iterates.held[row], points),
                x,
                np.arange(x.shape[1]),
                np.where(is_tried, ends, x),
                iterates.height,
            )
            found += (ends - x) * np.einsum("nii->ni", iterates.precision) / 2
            is_good = is_tried & np.isfinite(found)
            gradients[is_good] = found[is_good]
            wanted &= ~is_good
            if not wanted.any():
                break
        return gradients

    def curvatures(self, iterates: Iterates) -> Array:
        """Return new precisions, from steps along the axes in which the old ones are round."""
        d = len(self.span)
        parts = chunks(len(iterates), d**3, LARGE_CHUNK)
        return np.concatenate([iterates.precision[:0], *[self._curved(iterates[p]) for p in parts]])

    def _curved(self, iterates: Iterates) -> Array:
        free = np.flatnonzero(self.span > 0)
        size, axes = len(free), np.eye(len(free))
        first, second = np.triu_indices(size, 1)
        pattern = np.vstack([np.zeros(size), axes, -axes, axes[first] + axes[second]])
        scales = _WIDE_STEP * root(self._stencil(iterates), self.span > 0)[..., free]
        steps = pattern @ scales.swapaxes(1, 2)
        centre = np.clip(iterates.x, self.inside[0] - steps.min(1), self.inside[1] - steps.max(1))
        heights = self.at(iterates.held, centre[:, None] + steps)
        ahead, behind, across = np.split(heights[:, 1:] - heights[:, :1], [size, 2 * size], axis=1)
        found = -axes * (ahead + behind)[:, None]
        found[:, first, second] = found[:, second, first] = (
            ahead[:, first] + ahead[:, second] - across
        )
        known = np.isfinite(found).all((1, 2))
        values, vectors = np.linalg.eigh(found[known])
        half = np.linalg.solve(
            scales[known][:, free].swapaxes(1, 2), vectors * np.sqrt(np.abs(values))[:, None]
        )
        precision = iterates.precision.copy()
        precision[np.ix_(known, free, free)] = half @ half.swapaxes(1, 2)
        return precision
