"""Turn the cloud into particles: weigh, resample, and move until nothing drifts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_randset import mixing
from pymc_randset.arrays import chunks
from pymc_randset.common import Array
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.likelihood import tasks
from pymc_randset.samplers.likelihood.moves import Refocus, Shift, varied_sources
from pymc_randset.samplers.likelihood.summits import Landscape, Particles
from pymc_randset.samplers.particles import HEIGHT_ERROR, drifts, pareto_k, resample
from pymc_randset.sources.frame import Frame

#: A task has about this many particles. Fewer than that in all make two tasks.
_TASK = 1000
#: The steps in each round of moves. A black box gets the first few rounds only.
_ROUNDS = (4, 8, 16, 32, 64, 128)
_SLOW_ROUNDS = 3
#: The moves go on until the particles' effective size is this share of their number.
_TARGET_ESS = 0.15
#: Widths are compared in logs, down to this share of the cloud's deviation.
_NARROWEST = 1e-3
#: What the progress bar calls each kind of work.
_STAGES: dict[Callable, str] = {
    tasks.scouted: "Seeking other peaks",
    tasks.weighed: "Weighing the cloud",
    tasks.moved: "Moving the sets",
    tasks.described: "Outlining the sets",
    tasks.audited: "Auditing",
}


@dataclass
class Crew:
    """Runs work on blocks of particles."""

    job: Job
    landscape: Landscape
    chains: int

    def __post_init__(self) -> None:
        self.slow = self.job.fit.opaque or self.job.variables.opaque
        self._shared = self.job.runner.share(
            tasks.Shared(self.landscape, self.job.variables.outputs)
        )

    def with_branches(self, branches: Array) -> "Crew":
        return replace(self, landscape=replace(self.landscape, branches=branches))

    def map(
        self,
        work: Callable,
        stream: str,
        particles: Particles,
        depth: Array | None = None,
        moves: tuple = (),
    ) -> list[Any]:
        depth = np.zeros(len(particles)) if depth is None else depth
        parts = list(chunks(len(particles), 1, min(_TASK, -(-len(particles) // 2))))
        seeds = self.job.seed(stream).spawn(len(parts))
        blocks = [
            tasks.Task(particles[part], part.start, depth[part], seed, moves)
            for part, seed in zip(parts, seeds, strict=True)
        ]
        self.job.runner.begin(_STAGES[work], len(blocks))
        return self.job.runner.map(work, self._shared, blocks)


class Population(NamedTuple):
    particles: Particles
    #: Of the weights: Kish's effective size, and the Pareto k.
    weights_ess: float
    pareto_k: float
    #: How many steps the particles moved, and whether they were still drifting then.
    steps: int
    drifting: bool


def is_fixed(landscape: Landscape) -> bool:
    """Whether all particles are the same: there is one focal set, and nothing is precise."""
    return landscape.cloud.shape[1] == landscape.problem.d and not varied_sources(landscape.problem)


def populate(crew: Crew, count: int) -> Population | None:
    """Return particles in the cloud's order, or None if the likelihood rules them all out."""
    landscape, rng = crew.landscape, crew.job.rng("particles")
    problem, cloud = landscape.problem, landscape.cloud
    particles = landscape.particles(cloud[np.arange(count) * len(cloud) // count], rng)
    if is_fixed(landscape):
        top = particles[[0]]
        landscape.summits(top, warm=False)
        found = Population(top[np.zeros(count, int)], count, 0.0, 0, False)
        return found if top.height[0] > -np.inf else None
    blocks = crew.map(tasks.weighed, "weights", particles)
    log_weights = np.concatenate([weights for _, weights in blocks])
    if not log_weights.max() > -np.inf:
        return None
    weights = special.softmax(log_weights)
    particles = Particles.join([own for own, _ in blocks])[resample(weights, rng)]
    k, steps = pareto_k(weights), 0

    def is_poor() -> bool:
        table = _traits(landscape, particles).reshape(crew.chains, count // crew.chains, -1)
        return bool(mixing.ess(table, HEIGHT_ERROR).min() < _TARGET_ESS * count)

    # The first round is made however good the weights seem: it is the test of the cloud.
    for length in _ROUNDS[: _SLOW_ROUNDS if crew.slow else None]:
        moves: list = [Refocus()] * bool(varied_sources(problem))
        if cloud.shape[1] > problem.d:
            moves.append(
                Shift(Frame.fit(particles.z[:, problem.d :], problem.frame.sd[problem.d :]))
            )
        before, steps = _traits(landscape, particles), steps + length
        particles = Particles.join(
            crew.map(tasks.moved, f"moves {steps}", particles, moves=(*moves,) * length)
        )
        drifting = drifts(before, _traits(landscape, particles), crew.chains)
        if not (drifting or is_poor()):
            break
    return Population(particles, float(1 / (weights**2).sum()), k, steps, drifting)


def _traits(landscape: Landscape, particles: Particles) -> Array:
    """Return what tells particles apart, in units of the cloud: the top, θ and the focal sets."""
    problem = landscape.problem
    held = particles.z[:, problem.d :] / problem.frame.sd[problem.d :]
    lower, upper = (ends / problem.scale for ends in problem.box(particles.levels))
    # Of a union they give any one part, which changes with no change of the set.
    for block, at in varied_sources(problem):
        if getattr(block.law, "has_unions", False):
            lower[:, at] = upper[:, at] = block.law.owner[particles.parts[:, at]]
    middle = np.arcsinh((lower + upper) / 2 - problem.frame.mean[: problem.d] / problem.scale)
    return np.column_stack([particles.height, held, middle, np.log(upper - lower + _NARROWEST)])
