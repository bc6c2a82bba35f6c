"""Pieces of drawn sets, in the form in which `ranges` takes them.

`Regions` holds boxes or polytopes, and offers what the methods for ranges ask of a piece: probes, a
test of membership, and the lowest point of a linear function. Subclasses override these where the
facets are only an approximation: `Curved` here, and `EllipsoidRegions` in `level_sets`.

Methods take `piece`, an array of indices in which a piece may appear many times, and other arrays
with one entry for each of those. Points are in the model's own coordinates. Steps and gradients are
in units: along each coordinate, the width of the piece's own box.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from pymc_randset.common import Array
from pymc_randset.execution.traits import PLAIN, Traits
from pymc_randset.geometry.descent import MEMBER, enter
from pymc_randset.geometry.linear import Linearised
from pymc_randset.geometry.outer import Outer, own_points
from pymc_randset.geometry.outline import FLAT, Outline
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.numerics.halton import halton_points, in_box
from pymc_randset.numerics.simplex import lowest_points
from pymc_randset.sources.problem import Problem, with_x

#: A *mixture* is a convex combination of this many of a piece's points.
_MIXED = 3
#: Its weights are uniform numbers to this power, which puts many mixtures near an edge.
_UNEVEN = 3
#: A piece is hollow if, of `_TRIED` mixtures of its points, over the share `_MISSED` are not
#: members.
_TRIED, _MISSED = 12, 0.2


@dataclass(frozen=True)
class Regions:
    """Polytopes: boxes cut by ``normals @ (x - origin) >= offsets``."""

    #: (pieces, places, d): some members. A piece with fewer repeats one.
    points: Array
    #: (pieces, columns): the numbers that are fixed on each piece, such as its precise parameters.
    held: Array
    #: (pieces, d): the corners of each piece's bounding box.
    lower: Array
    upper: Array
    #: (pieces, d): the point from which the facets are measured.
    origin: Array
    #: (pieces, facets, d) and (pieces, facets). Boxes have no facets.
    normals: Array
    offsets: Array
    #: (2, d): the least and greatest x at which the model may be run, just inside the priors'
    #: edges.
    inside: Array
    #: Whether the points include every corner.
    has_all_corners: bool = False

    #: Whether the pieces are level sets of a likelihood, whose curved faces the facets only
    #: enclose.
    are_level_sets: ClassVar[bool] = False

    @classmethod
    def boxes(cls, lower: Array, upper: Array, held: Array | None = None) -> "Regions":
        """Return plain boxes with these corners, (boxes, d), on all of which the model may run."""
        count, d = lower.shape
        held = np.empty((count, 0)) if held is None else held
        everywhere = np.outer([-np.inf, np.inf], np.ones(d))
        facets = np.empty((count, 0, d)), np.empty((count, 0))
        return cls(np.stack([lower, upper], 1), held, lower, upper, lower, *facets, everywhere)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def are_boxes(self) -> bool:
        return not self.offsets.shape[1]

    @property
    def flat(self) -> Array:
        """Whether the facets describe each piece."""
        return np.ones(len(self), bool)

    @property
    def loosely_enclosed(self) -> Array:
        """Whether each piece may be much smaller than its facets, so that members are tested."""
        return np.zeros(len(self), bool)

    @property
    def traits(self) -> Traits:
        """The traits of the function that tests whether a point is a member."""
        return PLAIN

    def hollow(self) -> Array:
        """Return which pieces are far from convex: mixtures of their members often lie outside."""
        is_hollow = np.zeros(len(self), bool)
        piece = np.flatnonzero(self.loosely_enclosed & (self.upper > self.lower).any(1))
        if len(piece):
            points = self.points[piece]
            x = self._mixtures(piece, halton_points(_TRIED, 2 * _MIXED))
            is_outside = (self.members_or(piece, x, points[:, 0]) != x).any(-1)
            is_hollow[piece] = is_outside.mean(1) > _MISSED
        return is_hollow

    def spread(self, piece: Array, count: int) -> Array:
        """Return members all over hollow pieces, (pieces, count, d), where probes mostly miss.

        Points are scattered over each piece's box and then moved onto the piece.
        """
        lower, upper = self.lower[piece, None], self.upper[piece, None]
        x = lower + halton_points(count, lower.shape[-1]) * (upper - lower)
        entry = piece.repeat(count)
        x = x.reshape(len(entry), -1)
        for part in chunks(len(entry), self.offsets.shape[1] * x.shape[1], LARGE_CHUNK):
            x[part] = self.entered(entry[part], x[part], self.points[entry[part], 0])
        return x.reshape(len(piece), count, -1)

    def unit(self, piece: Array) -> Array:
        """Return the widths of the pieces' boxes, with 1 for a coordinate that does not vary."""
        width = self.upper[piece] - self.lower[piece]
        return np.where(width > 0, width, 1.0)

    def rows(self, piece: Array, x: Array) -> Array:
        """Return the rows that a `Target` takes: each point, then what is held on its piece."""
        return np.hstack([x, self.held[piece]])

    def facets_at(self, piece: Array, x: Array) -> tuple[Array, Array]:
        """Return normals and gaps: a step from `x`, in units, needs ``normals @ step >= gaps``."""
        normals = self.normals[piece]
        gaps = self.offsets[piece] - (normals @ (x - self.origin[piece])[..., None])[..., 0]
        return normals * self.unit(piece)[:, None], gaps

    def members_or(self, piece: Array, x: Array, fallback: Array) -> Array:
        """Return the points `x`, (pieces, places, d), with `fallback` for those not members.

        The points must already satisfy the facets, so a polytope has nothing to test.
        """
        return x

    def entered(self, piece: Array, x: Array, fallback: Array) -> Array:
        """Move points, (pieces, d), onto their pieces; return `fallback` where that fails.

        The points come from a step that the facets allow, so a polytope holds them already.
        """
        return x

    def lowest(
        self, piece: Array, gradients: Array, box: tuple[Array, Array] | None = None
    ) -> Array:
        """Return the points of the polytopes at which linear functions are least.

        `gradients` and the result have the shape (pieces, functions, d). A `box` of lower and upper
        corners replaces each piece's own. The result is NaN where the box holds no point of the
        polytope.
        """
        lower, upper = box or (self.lower[piece], self.upper[piece])
        if self.are_boxes:
            return np.where(gradients > 0, lower[:, None], upper[:, None])
        unit = self.unit(piece)
        steps, _, solved = lowest_points(
            *Regions.facets_at(self, piece, lower), 0 * lower, (upper - lower) / unit, gradients
        )
        x = np.minimum(lower[:, None] + np.maximum(steps, 0) * unit[:, None], upper[:, None])
        return np.where(solved[..., None], x, np.nan)

    def toward(self, piece: Array, start: Array, ends: Array) -> Array:
        """Go straight from `start` to each of its `ends`, as far as the stored facets allow.

        `start` is (pieces, d). The `ends` and the points reached are (pieces, places, d).
        """
        if self.are_boxes:
            return ends
        reached = np.empty(ends.shape)
        for part in chunks(len(piece), self.offsets.shape[1] * ends.shape[1]):
            normals, gaps = Regions.facets_at(self, piece[part], start[part])
            shifts = ends[part] - start[part, None]
            rises = (shifts / self.unit(piece[part])[:, None]) @ normals.transpose(0, 2, 1)
            shares = np.where(rises < 0, np.minimum(gaps[:, None], 0) / rises, 1.0)
            reached[part] = start[part, None] + np.minimum(shares.min(-1), 1)[..., None] * shifts
        return reached

    def probes(self, piece: Array, count: int, skip: int = 0) -> Array:
        """Return `count` members scattered over each piece: (pieces, count, d).

        They follow a Halton sequence, so a call that sets `skip` past the earlier ones gets new
        points. A probe that misses a curved piece is replaced by the piece's first point.
        """
        d = self.points.shape[2]
        shares = halton_points(skip + count, d + 2 * _MIXED)[skip:]
        lower, upper = self.lower[piece, None], self.upper[piece, None]
        x = in_box(lower, upper, shares[:, :d], shares[:, d : d + 1])
        if self.are_boxes:
            return x
        # Points of the box are pulled toward the middle until the facets allow them. That misses
        # the far corners of a thin slanted piece, so every other probe is a mixture instead.
        points = self.points[piece]
        x = self.toward(piece, points.mean(1), x)
        x[:, ::2] = self._mixtures(piece, shares[::2, d:])
        return self.members_or(piece, np.clip(x, lower, upper), points[:, 0])

    def _mixtures(self, piece: Array, shares: Array) -> Array:
        """Return convex combinations of each piece's points: (pieces, mixtures, d).

        `shares` is (mixtures, 2 * _MIXED), in [0, 1). Half its columns pick the points, and half
        give their weights.
        """
        points = self.points[piece]
        picks, weights = np.split(shares, 2, axis=1)
        weights = weights**_UNEVEN / (weights**_UNEVEN).sum(1, keepdims=True)
        return (points[:, (picks * points.shape[1]).astype(int)] * weights[..., None]).sum(2)

    def as_polytopes(self) -> "Regions":
        """Return segments as polytopes, which are searched: a proof on each would take minutes.

        They get one facet that excludes nothing, so that `ranges` does not take them for boxes.
        """
        if not self.are_boxes:
            return self
        nowhere = np.full((len(self), 1), -np.inf)
        return replace(self, normals=0 * self.points[:, :1], offsets=nowhere, has_all_corners=True)

    def pruned(self) -> "Regions":
        """Drop the facets that miss the pieces' boxes, except as padding to a common length."""
        lower, upper = (ends[:, None] - self.origin[:, None] for ends in (self.lower, self.upper))
        cuts = np.minimum(self.normals * lower, self.normals * upper).sum(-1) < self.offsets
        kept = np.argsort(~cuts, axis=1, kind="stable")[:, : max(cuts.sum(1).max(), 1)]
        every = np.arange(len(self))[:, None]
        return replace(self, normals=self.normals[every, kept], offsets=self.offsets[every, kept])

    def select(self, piece: Array) -> "Regions":
        """Return only the pieces with these indices."""
        names = ("points", "held", "lower", "upper", "origin", "normals", "offsets")
        return replace(self, **{name: getattr(self, name)[piece] for name in names})


@dataclass(frozen=True, kw_only=True)
class Curved(Regions):
    """Pieces with curved constraints, which are evaluated by running the model.

    The stored facets only approximate the constraints. Tests of membership use the constraints
    themselves, and `facets_at` linearises them afresh at each point.
    """

    problem: Problem
    near: Linearised
    #: Whether the facets are close enough to stand for each piece.
    is_flat: Array

    @property
    def flat(self) -> Array:
        return self.is_flat

    def facets_at(self, piece: Array, x: Array) -> tuple[Array, Array]:
        near = self.near
        z = with_x(near.z[piece], x)
        constraints = self.problem.constraints(z, near.columns[piece])
        gradients = self.problem.gradients(z, near.columns[piece], constraints) / self.problem.scale
        # A member may lie a little outside, and must still be allowed to stay.
        gaps = np.minimum(near.thresholds[piece] - constraints, 0)
        return gradients * self.unit(piece)[:, None], gaps

    def members_or(self, piece: Array, x: Array, fallback: Array) -> Array:
        near = self.near
        thresholds = near.thresholds - MEMBER * near.slack_scale[:, None]
        inside = self.problem.holds(near.z, thresholds, piece, x, near.columns)
        return np.where(inside[..., None], x, fallback[:, None])

    def entered(self, piece: Array, x: Array, fallback: Array) -> Array:
        found = enter(self.problem, self.near, piece, x, MEMBER * self.near.slack_scale[piece])
        x = np.clip(found.x, self.lower[piece], self.upper[piece])
        return np.where(found.member[:, None], x, fallback)

    @property
    def loosely_enclosed(self) -> Array:
        return ~self.is_flat

    @property
    def traits(self) -> Traits:
        return self.problem.traits

    def select(self, piece: Array) -> "Regions":
        partly_selected = replace(self, near=self.near[piece], is_flat=self.is_flat[piece])
        return Regions.select(partly_selected, piece)


def of_outline(problem: Problem, shape: Outline, noise: Array) -> Regions:
    """Return outlined pieces as regions, whose facets are the constraints linearised at the anchor.

    Each piece holds its precise coordinates and its row of `noise`, the draws for predicted noise.
    """
    near, d = shape.near, problem.d
    regions = Regions(
        own_points(shape),
        np.hstack([near.z[:, d:], noise]),
        shape.points.min(1),
        shape.points.max(1),
        near.z[:, :d],
        near.gradients / problem.scale,
        near.thresholds - near.constraints,
        problem.inside,
        has_all_corners=d <= 2,
    )
    if problem.affine:
        return regions
    return Curved(**vars(regions), problem=problem, near=near, is_flat=shape.flat)


def of_outer(problem: Problem, outer: Outer, noise: Array) -> Regions:
    """Return curved pieces as regions, with the enclosing facets of `outer`."""
    regions = of_outline(problem, outer.shape, noise)
    assert isinstance(regions, Curved)
    return replace(
        regions,
        origin=regions.points[:, 0],
        normals=outer.normals,
        offsets=outer.offsets,
        has_all_corners=False,
        near=outer.near,
        is_flat=outer.excess <= FLAT,
    )
