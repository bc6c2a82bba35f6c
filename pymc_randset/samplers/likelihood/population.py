"""Turn the cloud into particles: weigh, resample, and move until nothing drifts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.numerics import mixing
from pymc_randset.numerics.arrays import chunks
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.likelihood import tasks
from pymc_randset.samplers.likelihood.moves import FocalSetRedraw, Shift, varied_sources
from pymc_randset.samplers.likelihood.profile import Particles, ProfileLikelihood
from pymc_randset.samplers.particles import LOG_DENSITY_ERROR, drifts, pareto_k, resample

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
    profile: ProfileLikelihood
    chains: int

    def __post_init__(self) -> None:
        self.slow = self.job.runner.traits.expensive
        self._shared = self.job.runner.share(tasks.Shared(self.profile, self.job.variables.outputs))

    def with_starts(self, extra_starts: Array) -> "Crew":
        return replace(self, profile=replace(self.profile, extra_starts=extra_starts))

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


def is_fixed(profile: ProfileLikelihood) -> bool:
    """Whether all particles are the same: there is one focal set, and nothing is precise."""
    return profile.pilot.shape[1] == profile.problem.d and not varied_sources(profile.problem)


def populate(crew: Crew, count: int) -> Population | None:
    """Return particles in the cloud's order, or None if the likelihood rules them all out."""
    profile, rng = crew.profile, crew.job.rng("particles")
    problem, pilot = profile.problem, profile.pilot
    particles = profile.particles(pilot[np.arange(count) * len(pilot) // count], rng)
    if is_fixed(profile):
        top = particles[[0]]
        profile.maximise(top, warm=False)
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
        table = _traits(profile, particles).reshape(crew.chains, count // crew.chains, -1)
        return bool(mixing.ess(table, LOG_DENSITY_ERROR).min() < _TARGET_ESS * count)

    # The first round is made however good the weights seem: it is the test of the cloud.
    for length in _ROUNDS[: _SLOW_ROUNDS if crew.slow else None]:
        moves: list = [FocalSetRedraw()] * bool(varied_sources(problem))
        if pilot.shape[1] > problem.d:
            moves.append(
                Shift(
                    GaussianApproximation.fit(
                        particles.z[:, problem.d :], problem.gaussian.sd[problem.d :]
                    )
                )
            )
        before, steps = _traits(profile, particles), steps + length
        particles = Particles.join(
            crew.map(tasks.moved, f"moves {steps}", particles, moves=(*moves,) * length)
        )
        drifting = drifts(before, _traits(profile, particles), crew.chains)
        if not (drifting or is_poor()):
            break
    return Population(particles, float(1 / (weights**2).sum()), k, steps, drifting)


def _traits(profile: ProfileLikelihood, particles: Particles) -> Array:
    """Return what tells particles apart, in units of the cloud: the top, θ and the focal sets."""
    problem = profile.problem
    held = particles.z[:, problem.d :] / problem.gaussian.sd[problem.d :]
    lower, upper = (ends / problem.scale for ends in problem.box(particles.thresholds))
    # Of a union they give any one part, which changes with no change of the set.
    for block, at in varied_sources(problem):
        if getattr(block.law, "has_unions", False):
            lower[:, at] = upper[:, at] = block.law.owner[particles.parts[:, at]]
    middle = np.arcsinh((lower + upper) / 2 - problem.gaussian.mean[: problem.d] / problem.scale)
    return np.column_stack([particles.height, held, middle, np.log(upper - lower + _NARROWEST)])
