"""Turn drawn sets into what is stored: members, facets and the bounds of outputs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_randset.arrays import chunks, scramble
from pymc_randset.common import Array
from pymc_randset.geometry import outline as extremes
from pymc_randset.geometry.linear import enough_rows
from pymc_randset.geometry.ranges import Outputs, Search, ranges
from pymc_randset.sources.problem import Problem, Sets


@dataclass
class Report:
    """Convex pieces of drawn sets. Each piece's points, and its facets, are next to each other."""

    #: For each piece: its set, anchor, and counts of points and facets.
    owner: Array
    z: Array
    point_count: Array
    facet_count: Array
    #: For each piece: whether its points and facets describe it in every direction, and whether
    #: the search for its extremes settled.
    complete: Array
    settled: Array
    #: (pieces, d + outputs, 2), and for each output whether its range may be too small.
    bounds: Array
    doubtful: Array
    #: The members' x, then their stored outputs.
    points: Array
    facets: Array

    @classmethod
    def join(cls, reports: Sequence["Report"]) -> "Report":
        return cls(
            *[np.concatenate([getattr(r, name) for r in reports]) for name in vars(reports[0])]
        )


def describe(
    problem: Problem, outputs: Outputs | None, pieces: Sets, owner: Array, rng: np.random.Generator
) -> Report:
    d, values = problem.d, len(outputs.affine) if outputs else 0
    noise = rng.standard_normal((owner.max() - owner.min() + 1, outputs.noise if outputs else 0))[
        owner - owner.min()
    ]
    near = min(2 * problem.size, 3 * enough_rows(problem))
    width = near * d * (1 if problem.affine else 2 * d + 12) + values * 4 * (d + 8)
    return Report.join(
        [
            _describe(problem, outputs, pieces[part], owner[part], noise[part], rng)
            for part in chunks(len(pieces), width, 2**21)
        ]
    )


def _describe(
    problem: Problem,
    outputs: Outputs | None,
    pieces: Sets,
    owner: Array,
    noise: Array,
    rng: np.random.Generator,
) -> Report:
    shape = extremes.outline(problem, pieces)
    points, valid, count = shape.points, shape.valid, len(pieces)
    bounds, doubtful = np.empty((count, 0, 2)), np.empty((count, 0), bool)
    if outputs:
        found = ranges(problem, outputs, shape, noise, rng)
        bounds, doubtful = found.bounds, found.doubtful
        # The outputs' extreme points are members too.
        extra = found.where.reshape(count, -1, problem.d)
        new = np.concatenate([valid, np.ones(extra.shape[:2], bool)], axis=1)
        new &= extremes.first_of_each(
            scramble(
                scramble(np.concatenate([points, extra], axis=1))
                + np.arange(problem.d, dtype=np.uint64)
            ).sum(-1)
        )
        piece, place = np.nonzero(new[:, points.shape[1] :])
        at_extra = np.zeros((*extra.shape[:2], outputs.stored))
        at_extra[piece, place] = Search(problem, outputs, shape, noise).values(
            piece, extra[piece, place]
        )[:, : outputs.stored]
        points = np.concatenate(
            [
                np.concatenate([points, found.at_points], axis=-1),
                np.concatenate([extra, at_extra], axis=-1),
            ],
            axis=1,
        )
        valid = new
    x = points[..., : problem.d]
    bounds = np.concatenate([np.stack([x.min(1), x.max(1)], axis=-1), bounds], axis=1)
    piece, planes = extremes.facets(problem, shape)
    return Report(
        owner,
        pieces.z,
        valid.sum(1),
        np.bincount(piece, minlength=count),
        shape.flat | (problem.d <= 2),
        shape.settled,
        bounds,
        doubtful,
        points[valid],
        planes,
    )
