"""The work on one block of particles; blocks are independent, and may run anywhere."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.level_sets.boundary import LevelSets
from pymc_randset.geometry.level_sets.ellipsoids import outline, width
from pymc_randset.geometry.ranges import ranges
from pymc_randset.geometry.target import FEW, Outputs
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.samplers.likelihood.audit import Audit, audit, missed_members, pieces_of
from pymc_randset.samplers.likelihood.profile import Particles, ProfileLikelihood
from pymc_randset.samplers.likelihood.weights import weigh
from pymc_randset.samplers.reporting.report import Report, of_regions


class Shared(NamedTuple):
    profile: ProfileLikelihood
    outputs: Outputs


@dataclass(frozen=True)
class Task:
    particles: Particles
    #: The number of the first, and how far each one's level lies below its top.
    first: int
    depth: Array
    seed: np.random.SeedSequence
    #: The moves to make, in order.
    moves: tuple = ()

    @property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)


def weighed(shared: Shared, task: Task) -> tuple[Particles, Array]:
    particles = task.particles.copy()
    return particles, weigh(shared.profile, particles, task.rng)


def moved(shared: Shared, task: Task) -> Particles:
    particles, rng = task.particles.copy(), task.rng
    for move in task.moves:
        move(shared.profile, particles, rng)
    return particles


def scouted(shared: Shared, task: Task) -> Array:
    return missed_members(shared.profile, task.particles, task.depth, task.rng)


def audited(shared: Shared, task: Task) -> Audit:
    return audit(shared.profile, task.particles, task.depth, task.rng)


def described(shared: Shared, task: Task) -> Report:
    (profile, outputs), particles = shared, task.particles.copy()
    maxima = profile.maximise(particles, warm=True)
    level_sets, owner = pieces_of(profile, maxima, particles.height - task.depth)
    noise = task.rng.standard_normal((len(particles), outputs.noise))[owner]
    parts = chunks(len(owner), width(profile.problem.d, outputs.size), LARGE_CHUNK)
    owner = owner + task.first
    return Report.join([_described(level_sets[p], outputs, owner[p], noise[p]) for p in parts])


def _described(level_sets: LevelSets, outputs: Outputs, owner: Array, noise: Array) -> Report:
    shape = outline(level_sets, noise)
    found = [
        ranges(target, shape.within(level_sets, many=size > FEW))
        for target, size in zip(outputs.targets, outputs.sizes, strict=True)
    ]
    report = of_regions(outputs, shape.regions, found, owner)
    report = replace(report, settled=shape.settled & level_sets.maxima.settled)
    if not shape.regions.are_level_sets:
        return report
    # The one constraint is the log-likelihood, and the first point is its peak.
    return replace(
        report,
        excess=shape.slack,
        precise=level_sets.maxima.held,
        constraint_count=np.ones(len(owner), int),
        constraints=np.column_stack([0 * owner, level_sets.level, level_sets.depth]),
    )
