"""Monotone cubic interpolation as PyTensor graphs.

A p-box may come from any Python function, which PyTensor can neither compile nor differentiate. A
table of it gives PyMC a native graph with a gradient, so that every backend and sampler works.

Each piece is a cubic Hermite polynomial. It is monotone if the derivatives at its ends are between
0 and three times the slope of its chord (Fritsch and Carlson 1980), so they are clipped to lie just
inside that range.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable as Tensor

from pymc_randset.common import Array
from pymc_randset.graph.families import normal
from pymc_randset.sources.curve import Curve


def locate(knots: Array | Tensor, x: Tensor, side: str = "right") -> Tensor:
    """Return how many of the sorted `knots` are at most `x`, or with side="left" below it."""
    flat = pt.searchsorted(pt.as_tensor(knots), disconnected_grad(x).ravel(), side=side)
    return flat.reshape(x.shape, ndim=x.type.ndim)


@dataclass(frozen=True)
class Spline:
    """Cubic pieces, each rising from (x0, y0) to (x1, y1); constant beyond the last ones."""

    #: (6, pieces): each piece's start x0, its width, and the four coefficients of its polynomial in
    #: ``(x - x0) / width``, lowest power first.
    table: Array

    @classmethod
    def through(cls, x: Array, y: Array, derivatives: Array) -> "Spline":
        """Return the spline with these values and derivatives at the ends of its pieces.

        Each argument is (2, pieces): a row for the pieces' starts and one for their ends.
        """
        width, rise = x[1] - x[0], y[1] - y[0]
        with np.errstate(all="ignore"):
            # Derivatives within three times the chord's slope keep a cubic monotone.
            start, end = np.clip(
                np.nan_to_num(derivatives * width, nan=0.0), 0.01 * rise, 2.9 * rise
            )
        return cls(
            np.stack([x[0], width, y[0], start, 3 * rise - 2 * start - end, start + end - 2 * rise])
        )

    @classmethod
    def of(cls, curve: Curve) -> "Spline":
        """Return a spline through a tabulated cdf, on the probit scale.

        The derivative at a knot is that of a parabola through three neighbouring knots. Where the
        curvatures before and after a piece disagree there is a kink, and the gentler one is used.
        """
        x, t = curve.x, curve.t
        if len(x) < 3:
            # A parabola needs three knots, so add a flat stretch in front.
            x, t = (
                np.append(x[0] - (1 + abs(x[0])) * np.array([2.0, 1.0]), x),
                np.append([t[0], t[0]], t),
            )
        with np.errstate(all="ignore"):
            width = np.diff(x)
            chord = np.diff(t) / width
            curvature = np.diff(chord) / (width[1:] + width[:-1])
            before, after = np.append(curvature[0], curvature), np.append(curvature, curvature[-1])
            alike = (before * after > 0) & (np.abs(before - after) < np.abs(before + after) / 2)
            gentler = np.where(np.abs(before) < np.abs(after), before, after)
            derivatives = [
                chord - np.where(alike, before, gentler) * width,
                chord + np.where(alike, after, gentler) * width,
            ]
        return cls.through(
            np.stack([x[:-1], x[1:]]), np.stack([t[:-1], t[1:]]), np.stack(derivatives)
        )

    def __call__(self, x: Tensor) -> Tensor:
        piece = pt.constant(np.ascontiguousarray(self.table.T))[locate(self.table[0, 1:], x)]
        start, width, c0, c1, c2, c3 = (piece[..., k] for k in range(6))
        share = (pt.clip(x, start, start + width) - start) / width
        return c0 + share * (c1 + share * (c2 + share * c3))


def log_meets(curves: tuple[Curve, Curve], lower: Tensor, upper: Tensor) -> Tensor:
    """Return the log-chance that a random interval meets ``[lower, upper]``.

    `curves` are the cdfs of its two ends. The chance is that of starting at or below `upper`, less
    that of ending below `lower`.
    """
    starts, ends = curves
    # Beyond a table, a probit just past its last stands for infinity. The numbers differ so that an
    # interval wholly outside the support has `low` above `high`, and a chance of 0.
    high = pt.switch(
        upper >= starts.x[-1],
        1002.0,
        pt.switch(upper < starts.x[0], -1003.0, Spline.of(starts)(upper)),
    )
    low = pt.switch(
        lower > ends.x[-1],
        1003.0,
        pt.switch(lower <= ends.x[0], -1002.0, Spline.of(ends)(lower)),
    )
    # Subtract in the tail where both probabilities are small, to keep the precision.
    flip = low > 0
    larger, smaller = normal(pt.switch(flip, -low, high))[0], normal(pt.switch(flip, -high, low))[0]
    empty = smaller >= larger
    return pt.switch(empty, -np.inf, larger + pt.log1mexp(pt.switch(empty, -1.0, smaller - larger)))
