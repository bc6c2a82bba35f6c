"""The work on one block of particles; blocks are independent, and may run anywhere."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_randset.arrays import LARGE_CHUNK, chunks
from pymc_randset.common import Array
from pymc_randset.geometry.ranges import ranges
from pymc_randset.geometry.rounds.contour import Contours
from pymc_randset.geometry.rounds.shells import outline, width
from pymc_randset.geometry.target import FEW, Outputs
from pymc_randset.samplers.likelihood.audit import Audit, audit, pieces_of, strays
from pymc_randset.samplers.likelihood.summits import Landscape, Particles
from pymc_randset.samplers.likelihood.weights import weigh
from pymc_randset.samplers.report import Report, of_regions


class Shared(NamedTuple):
    landscape: Landscape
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
    return particles, weigh(shared.landscape, particles, task.rng)


def moved(shared: Shared, task: Task) -> Particles:
    particles, rng = task.particles.copy(), task.rng
    for move in task.moves:
        move(shared.landscape, particles, rng)
    return particles


def scouted(shared: Shared, task: Task) -> Array:
    return strays(shared.landscape, task.particles, task.depth, task.rng)


def audited(shared: Shared, task: Task) -> Audit:
    return audit(shared.landscape, task.particles, task.depth, task.rng)


def described(shared: Shared, task: Task) -> Report:
    (landscape, outputs), particles = shared, task.particles.copy()
    summits = landscape.summits(particles, warm=True)
    contours, owner = pieces_of(landscape, summits, particles.height - task.depth)
    noise = task.rng.standard_normal((len(particles), outputs.noise))[owner]
    parts = chunks(len(owner), width(landscape.problem.d, outputs.size), LARGE_CHUNK)
    owner = owner + task.first
    return Report.join([_described(contours[p], outputs, owner[p], noise[p]) for p in parts])


def _described(contours: Contours, outputs: Outputs, owner: Array, noise: Array) -> Report:
    shape = outline(contours, noise)
    found = [
        ranges(target, shape.within(contours, many=size > FEW))
        for target, size in zip(outputs.targets, outputs.sizes, strict=True)
    ]
    report = of_regions(outputs, shape.regions, found, owner)
    report = replace(report, settled=shape.settled & contours.peaks.settled)
    if not shape.regions.is_round:
        return report
    # The one constraint is the log-likelihood, and the first point is its peak.
    return replace(
        report,
        excess=shape.slack,
        precise=contours.peaks.held,
        constraint_count=np.ones(len(owner), int),
        constraints=np.column_stack([0 * owner, contours.level, contours.depth]),
    )
