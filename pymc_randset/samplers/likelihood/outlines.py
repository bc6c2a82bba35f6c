"""Turn drawn levels of the likelihood into what is stored: outlines, and the ranges of outputs."""

from dataclasses import replace

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.level_sets.boundary import LevelSets
from pymc_randset.geometry.level_sets.ellipsoids import outer_approximation, width
from pymc_randset.geometry.ranges import ranges
from pymc_randset.geometry.target import FEW, Outputs
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.samplers.likelihood.profile import LevelDraws, ProfileLikelihood
from pymc_randset.samplers.reporting.report import Report, of_regions


def described(
    shared: tuple[ProfileLikelihood, Outputs], sets: LevelDraws, rng: np.random.Generator
) -> Report:
    """Return the report of one block of sets."""
    profile, outputs = shared
    level_sets, owner = profile.pieces(sets.focal.copy(), sets.depth)
    noise = rng.standard_normal((len(sets), outputs.noise))[owner]
    parts = chunks(len(owner), width(profile.problem.d, outputs.size), LARGE_CHUNK)
    number = sets.number[owner]
    return Report.join([_of_pieces(level_sets[p], outputs, number[p], noise[p]) for p in parts])


def _of_pieces(level_sets: LevelSets, outputs: Outputs, owner: Array, noise: Array) -> Report:
    shape = outer_approximation(level_sets, noise)
    found = [
        ranges(target, shape.within(level_sets, many=size > FEW))
        for target, size in zip(outputs.targets, outputs.sizes, strict=True)
    ]
    report = of_regions(outputs, shape.regions, found, owner)
    report = replace(report, settled=shape.settled & level_sets.maxima.settled)
    if not shape.regions.are_level_sets:
        return report
    # So that later questions can rebuild a piece, its one constraint is stored: the log-likelihood
    # with its level. The piece's first point is its maximum, where the slack is the depth.
    return replace(
        report,
        excess=shape.slack,
        precise=level_sets.maxima.held,
        constraint_count=np.ones(len(owner), int),
        constraints=np.column_stack([0 * owner, level_sets.level, level_sets.depth]),
    )
