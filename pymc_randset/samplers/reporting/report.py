"""Describe the pieces of drawn sets in plain arrays: members, facets and the bounds of outputs.

A sampler holds a set in a form that means nothing without the model. A `Report` holds what is
stored instead. The members show a piece from inside, and the facets and any ellipsoid enclose it. A
curved piece also keeps its constraints, so that it can be searched again when the model is at hand
(see "Curved sets" in ``docs/explanation/method.md``).

There are three ways in: `describe` for sets given by thresholds, `of_regions` for pieces that are
outlined already, and `of_points` for single points. The geometry itself is done in `geometry`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.extremes import values_at
from pymc_randset.geometry.level_sets.ellipsoids import EllipsoidRegions
from pymc_randset.geometry.linear import RETRY, enough_constraints
from pymc_randset.geometry.outer import Outer, enclose
from pymc_randset.geometry.outline import LISTED, facets, outline
from pymc_randset.geometry.ranges import Quality, Ranges, ranges
from pymc_randset.geometry.regions import Regions, of_outer, of_outline
from pymc_randset.geometry.target import Outputs
from pymc_randset.numerics.arrays import LARGE_CHUNK, Batch, chunks, first_of_each, row_keys
from pymc_randset.sources.problem import Problem, Sets, with_x

#: For sizing batches: besides two for each dimension, a piece has about this many points at which
#: its constraints and values are held.
_MORE_POINTS = 16


@dataclass
class Report(Batch):
    """Convex pieces of drawn sets. Each piece's points, and its facets, are next to each other."""

    #: For each piece: its set, anchor, and counts of points and facets.
    owner: Array
    z: Array
    point_count: Array
    facet_count: Array
    #: For each piece: whether the search for its extremes settled.
    settled: Array
    #: (pieces, d + outputs, 2): the lower and upper bounds of x, and then of the outputs.
    bounds: Array
    #: (pieces, outputs): each range's `Quality`, and by how much it is wider than what was found.
    quality: Array
    slack: Array
    #: (members, d + stored outputs): the members' x, and then their stored outputs.
    points: Array
    #: (facets, d + 1): each facet's normal, and then its offset.
    facets: Array
    #: For level sets, (pieces, 1 + d, d): the centre and precision of an ellipsoid around each.
    ellipsoids: Array
    #: For each piece: about the share by which its facets and its ellipsoid may be too wide.
    excess: Array
    #: What defines a curved piece: the sampler's precise coordinates, the slack against which a
    #: violation is judged, and its count of constraints.
    precise: Array
    slack_scale: Array
    constraint_count: Array
    #: (constraints, 3): each one's column, its threshold, and its slack at the piece's first point.
    constraints: Array


def _default_fields(count: int) -> dict[str, Array]:
    """Return the fields of pieces that their points and facets describe in full."""
    none = np.empty((count, 0))
    return {
        "ellipsoids": none,
        "excess": np.zeros(count),
        "precise": none,
        "slack_scale": np.ones(count),
        "constraint_count": np.zeros(count, int),
        "constraints": np.empty((0, 3)),
    }


def describe(
    problem: Problem, outputs: Outputs, pieces: Sets, owner: Array, rng: np.random.Generator
) -> Report:
    """Outline `pieces` and bound the outputs over them. `owner` gives the set of each.

    The pieces of one set share their draw of any predicted noise.
    """
    noise = rng.standard_normal((np.ptp(owner) + 1, outputs.noise))[owner - owner.min()]
    return Report.join(
        [
            _describe(problem, outputs, pieces[part], owner[part], noise[part])
            for part in chunks(len(pieces), piece_width(problem, outputs.size), LARGE_CHUNK)
        ]
    )


def piece_width(problem: Problem, values: int) -> int:
    """Return about how many numbers it takes to outline a piece and bound some values over it."""
    constraints = min(2 * problem.size, RETRY * enough_constraints(problem))
    points = 2 * problem.d + _MORE_POINTS
    return constraints * problem.d * (1 if problem.affine else points) + 2 * values * points


def _describe(
    problem: Problem, outputs: Outputs, pieces: Sets, owner: Array, noise: Array
) -> Report:
    """Report one batch of pieces, given the predicted noise of each."""
    shape = outline(problem, pieces)
    # A polytope or an interval is described by its own outline. A curved piece may bulge beyond its
    # extreme points, so it needs an outer approximation.
    if problem.affine or problem.d < 2:
        regions, fields = of_outline(problem, shape, noise), {}
        piece, planes = facets(problem, shape)
    else:
        outer = enclose(problem, shape)
        shape = outer.shape
        regions, fields = of_outer(problem, outer, noise), _curved_fields(problem, outer)
        piece, planes = _facets_of(regions)
    output_ranges = [ranges(target, regions) for target in outputs.targets]
    # The stored outputs' extreme points are members too.
    x = np.concatenate([shape.points, *[f.where for f in output_ranges[: outputs.leading]]], axis=1)
    return _report(
        outputs,
        regions,
        x,
        output_ranges,
        shape.valid,
        owner=owner,
        z=pieces.z,
        facet_count=np.bincount(piece, minlength=len(pieces)),
        facets=planes,
        settled=shape.settled,
        **fields,
    )


def _curved_fields(problem: Problem, outer: Outer) -> dict[str, Array]:
    """Return the fields that define curved pieces."""
    near, first = outer.near, outer.shape.points[:, 0]
    slack = problem.constraints(with_x(near.z, first), near.columns) - near.thresholds
    is_own = np.arange(slack.shape[1]) < outer.count[:, None]
    return {
        "excess": outer.excess,
        "precise": near.z[:, problem.d :],
        "slack_scale": near.slack_scale,
        "constraint_count": outer.count,
        "constraints": np.stack([near.columns, near.thresholds, slack], axis=-1)[is_own],
    }


def _facets_of(regions: Regions, wanted: bool = True) -> tuple[Array, Array]:
    """Return the piece of each facet, and the facets as in `Report`; none unless `wanted`."""
    piece, place = np.nonzero((regions.offsets > -np.inf) & wanted)
    return piece, np.column_stack([regions.normals[piece, place], regions.offsets[piece, place]])


def of_regions(
    outputs: Outputs,
    regions: Regions,
    found: Sequence[Ranges],
    owner: Array,
    are_exact: bool = False,
) -> Report:
    """Report regions that hold their own facets, with offsets measured from their first points.

    `found` has the ranges of each of the outputs' targets. Unless the regions `are_exact`, the
    quality of those is lowered in place to "searched" at best.
    """
    count, _, d = regions.points.shape
    x = regions.points
    if d > LISTED:
        # In many dimensions keep only the first point, and those that span the bounding box.
        ends = np.hstack([np.zeros((count, 1), int), x.argmin(1), x.argmax(1)])
        x = np.take_along_axis(x, ends[..., None], axis=1)
    for target_ranges in () if are_exact else found:
        # However a function's range over a curved set is found, the set itself was searched.
        np.maximum(target_ranges.quality, Quality.SEARCHED, out=target_ranges.quality)
    piece, planes = _facets_of(regions, not regions.has_all_corners)
    fields = {}
    if isinstance(regions, EllipsoidRegions):
        fields["ellipsoids"] = np.hstack([regions.centre[:, None], regions.precision])
    return _report(
        outputs,
        regions,
        x,
        found,
        None,
        owner=owner,
        z=np.hstack([x[:, 0], regions.held[:, : regions.held.shape[1] - outputs.noise]]),
        facet_count=np.bincount(piece, minlength=count),
        facets=planes,
        settled=np.ones(count, bool),
        **fields,
    )


def _report(
    outputs: Outputs,
    regions: Regions,
    x: Array,
    found: Sequence[Ranges],
    valid: Array | None,
    **fields: Array,
) -> Report:
    """Build the report from the members `x`, (pieces, points, d), and the outputs' ranges `found`.

    Repeated members are dropped. If `valid` is given, it says instead which of the leading points
    to keep. `fields` are the remaining fields of `Report`.
    """
    new = first_of_each(row_keys(np.ascontiguousarray(x)))
    if valid is not None:
        new[:, : valid.shape[1]] = valid
    points = x[new]
    if outputs.stored:
        points = np.hstack([points, values_at(outputs.stored, regions, new.nonzero()[0], points)])
    none = np.empty((len(x), 0))
    slack = [np.where(f.bounds == f.found, 0, np.abs(f.bounds - f.found)).sum(-1) for f in found]
    box = np.stack([x.min(1), x.max(1)], axis=-1)
    return Report(
        point_count=new.sum(1),
        bounds=np.hstack([box, *[f.bounds for f in found]]),
        quality=np.hstack([none.astype(np.int8), *[f.quality for f in found]]),
        slack=np.hstack([none.astype(np.float32), *slack], dtype=np.float32),
        points=points,
        **_default_fields(len(x)) | fields,
    )


def of_points(z: Array, d: int, outputs: Outputs, rng: np.random.Generator) -> Report:
    """Report sets that are single points; the first `d` coordinates are the set-valued ones."""
    rows = np.hstack([z, rng.standard_normal((len(z), outputs.noise))])
    values = np.hstack([rows[:, :0], *[target.at_points(rows) for target in outputs.targets]])
    stored = outputs.stored.function(rows) if outputs.stored else rows[:, :0]
    yes = np.ones(len(z), bool)
    return Report(
        owner=np.arange(len(z)),
        z=z,
        point_count=1 * yes,
        facet_count=0 * yes,
        settled=yes,
        bounds=np.hstack([z[:, :d], values])[..., None].repeat(2, axis=-1),
        quality=np.zeros(values.shape, np.int8),
        slack=np.zeros(values.shape, np.float32),
        points=np.hstack([z[:, :d], stored]),
        facets=np.empty((0, d + 1)),
        **_default_fields(len(z)),
    )
