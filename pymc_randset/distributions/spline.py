"""Monotone cubic tables as PyTensor graphs.

A p-box may come from any Python function. Its table gives PyMC a native graph with a gradient,
so that every backend and sampler works with it.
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

    #: Rows of x0, width, and the coefficients in the share of the width, lowest power first.
    table: Array

    @classmethod
    def through(cls, x: Array, y: Array, slopes: Array) -> "Spline":
        """Each argument has a row for the pieces' starts and one for their ends."""
        width, rise = x[1] - x[0], y[1] - y[0]
        with np.errstate(all="ignore"):
            # Slopes within three times the chord's keep a cubic monotone.
            start, end = np.clip(np.nan_to_num(slopes * width, nan=0.0), 0.01 * rise, 2.9 * rise)
        return cls(
            np.stack([x[0], width, y[0], start, 3 * rise - 2 * start - end, start + end - 2 * rise])
        )

    @classmethod
    def of(cls, curve: Curve) -> "Spline":
        """Return a curve's probit, with each slope taken from the smoother side of a kink."""
        x, t = curve.x, curve.t
        if len(x) < 3:
            x, t = (
                np.append(x[0] - (1 + abs(x[0])) * np.array([2.0, 1.0]), x),
                np.append([t[0], t[0]], t),
            )
        with np.errstate(all="ignore"):
            width = np.diff(x)
            chord = np.diff(t) / width
            bend = np.diff(chord) / (width[1:] + width[:-1])
            before, after = np.append(bend[0], bend), np.append(bend, bend[-1])
            alike = (before * after > 0) & (np.abs(before - after) < np.abs(before + after) / 2)
            gentler = np.where(np.abs(before) < np.abs(after), before, after)
            slopes = [
                chord - np.where(alike, before, gentler) * width,
                chord + np.where(alike, after, gentler) * width,
            ]
        return cls.through(np.stack([x[:-1], x[1:]]), np.stack([t[:-1], t[1:]]), np.stack(slopes))

    def __call__(self, x: Tensor) -> Tensor:
        piece = pt.constant(np.ascontiguousarray(self.table.T))[locate(self.table[0, 1:], x)]
        start, width, c0, c1, c2, c3 = (piece[..., k] for k in range(6))
        share = (pt.clip(x, start, start + width) - start) / width
        return c0 + share * (c1 + share * (c2 + share * c3))


def log_meets(curves: tuple[Curve, Curve], lower: Tensor, upper: Tensor) -> Tensor:
    """Return the log-chance that a random interval, with these ends' curves, meets an interval."""
    starts, ends = curves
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
    flip = low > 0
    larger, smaller = normal(pt.switch(flip, -low, high))[0], normal(pt.switch(flip, -high, low))[0]
    empty = smaller >= larger
    return pt.switch(empty, -np.inf, larger + pt.log1mexp(pt.switch(empty, -1.0, smaller - larger)))
