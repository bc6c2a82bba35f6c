"""Move and judge a population of drawn sets, in blocks.

After resampling, many particles are copies of each other. They are moved until they have forgotten
where they were, by proposals that are fitted to the population and chosen by how far they have
carried it so far. The particles are split in two by their ancestors, and each half is moved by a
proposal fitted to the other. A kernel therefore never depends on the particles that it moves, which
would draw them toward their own relatives and bias the weights.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_randset.common import TINY, Array
from pymc_randset.execution.runner import Runner
from pymc_randset.numerics.arrays import chunks
from pymc_randset.particles.adaptive import KINDS, AdaptiveProposal
from pymc_randset.particles.proposals import LONGEST_JUMP
from pymc_randset.particles.settling import correlations, move_until_settled
from pymc_randset.particles.tempering import Particles, Population, Tempering
from pymc_randset.rare.margin import Event
from pymc_randset.rare.problem import RareEventProblem

#: The steps in a round.
_STEPS = 3
#: A stage has at most this many rounds. Within an event it has fewer, because each step there
#: takes a search of the sets, and separate ways to fail never mix anyway.
_ROUNDS = 10
_ROUNDS_WITHIN = 4
#: A stage ends when the particles keep at most this correlation with where it found them.
_FORGOTTEN = 0.5
#: Fewer particles than this give no shape to propose from.
_FEWEST = 50
#: A block handles about this many numbers a step.
_BLOCK = 2**19
#: A kind of proposal is chosen by its mean squared jump, but keeps this weight beside the best.
_LEAST_WEIGHT = 0.1
#: The power may change by so much at a time that the weights of two corners of one set change by
#: this many logs against each other, where their log-densities differ by the given quantile.
_STRIDE = 0.7
_LARGE_CHANGE = 0.95


@dataclass(frozen=True)
class SetPopulation(Population):
    """A population of drawn sets, which may be confined to those in an event."""

    event: Event | None = None


def effective_ancestors(ancestors: Array) -> float:
    """Return Kish's effective number of the first particles that some particles descend from."""
    return len(ancestors) ** 2 / (np.bincount(ancestors) ** 2).sum()


class _Round(NamedTuple):
    """One round of moves for one block."""

    particles: Particles
    tempering: Tempering
    event: Event | None
    proposal: AdaptiveProposal
    #: The chance of each kind of proposal.
    weights: Array
    seed: np.random.SeedSequence


class PopulationSampler:
    """Does all that calls the model for the populations of one question, and tunes the moves."""

    def __init__(
        self, question: RareEventProblem, runner: Runner, seed: np.random.SeedSequence
    ) -> None:
        self.sets, self.margin = question.sets, question.margin
        self.rng, self._seed = np.random.default_rng(seed), seed
        #: What the progress bar says.
        self.stage = "Starting"
        self._blocks = runner.block_map((self.sets, self.margin), question.traits)
        self._size = max(_BLOCK // self.sets.width, 1)
        self._weights = np.full(KINDS, 1 / KINDS)

    def in_event(self, event: Event, particles: Particles) -> Array:
        """Return which of some sets lie in an event."""
        work = partial(_in_event, event)
        return np.concatenate(self._blocks.map(self.stage, work, particles, self._size))

    def scores(self, end: int, particles: Particles) -> Array:
        """Return one end of the margin's range over each set."""
        work = partial(_scores, end)
        return np.concatenate(self._blocks.map(self.stage, work, particles, self._size))

    def refreshed(self, population: SetPopulation) -> tuple[SetPopulation, float]:
        """Return the same sets with new directions, and how far the power may now change.

        A large set has corners of very different densities, and at a low power its particle sits
        at the least dense. The weights cannot see the other corners coming as the power rises, so
        it must change in small strides, with new directions between them.
        """
        work, particles = partial(_refreshed, population.tempering), population.particles
        blocks = self._blocks.map(self.stage, work, particles, self._size, self._seed)
        moved, changes = zip(*blocks, strict=True)
        large_change = np.quantile(np.abs(np.concatenate(changes)), _LARGE_CHANGE)
        return replace(population, particles=particles.join(moved)), _STRIDE / max(
            large_change, TINY
        )

    def moved(self, population: SetPopulation, times: int = 1) -> SetPopulation:
        """Move the particles until they have forgotten where they were, that many `times` over.

        That many rounds pass between the tests of drift, so that a slower drift shows.
        """
        start = _statistics(population.particles)

        def move(particles: Particles, _: int) -> Particles:
            for _ in range(times):
                particles = self._round(replace(population, particles=particles))
            return particles

        def have_forgotten(particles: Particles, _: int) -> bool:
            memory = correlations(start, _statistics(particles))
            # Within an event, a coordinate that tells the ways to fail apart is never forgotten.
            kept = max(memory[0], memory.mean()) if population.event else memory.max()
            return bool(kept <= _FORGOTTEN**times)

        rounds = _ROUNDS_WITHIN if population.event else _ROUNDS
        settled = move_until_settled(
            population.particles, move, _statistics, rounds, have_forgotten
        )
        return replace(population, particles=settled.particles, drifting=settled.drifting)

    def _round(self, population: SetPopulation) -> Particles:
        """Return the particles after one round, and favour the proposals that went furthest."""
        particles, is_odd = population.particles.copy(), population.ancestors % 2 == 1
        tasks, owners = [], []
        for half in (is_odd, ~is_odd):
            others = ~half if (~half).sum() >= _FEWEST else np.ones(len(half), bool)
            worth = effective_ancestors(population.ancestors[others])
            proposal = AdaptiveProposal.fit(particles.position[others], worth, self.sets.gaussian)
            kernel = population.tempering, population.event, proposal, self._weights
            own = np.flatnonzero(half)
            for block in chunks(len(own), 1, self._size):
                owners.append(own[block])
                tasks.append(_Round(particles[own[block]], *kernel, self._seed.spawn(1)[0]))
        self._blocks.begin(self.stage, len(tasks))
        results = self._blocks.run(_moved, tasks)
        for own, (moved, _) in zip(owners, results, strict=True):
            particles[own] = moved

        tries, jumps = np.sum([tally for _, tally in results], axis=0)
        reach = jumps / np.maximum(tries, 1) + TINY
        weights = (reach / reach.max()) ** 2 + _LEAST_WEIGHT
        self._weights = weights / weights.sum()
        return particles


def _statistics(particles: Particles) -> Array:
    """Return what is watched for drift: the log-density, and then the position."""
    return np.column_stack([np.nan_to_num(particles.log_density, neginf=0), particles.position])


def _moved(shared: tuple, task: _Round) -> tuple[Particles, Array]:
    """Return the particles after a round, and each kind's tries and summed squared jumps."""
    (sets, margin), rng = shared, np.random.default_rng(task.seed)
    particles, tally = task.particles.copy(), np.zeros((2, KINDS))
    tempering = task.tempering._replace(
        admits=task.event and partial(margin.holds, sets, task.event)
    )
    for _ in range(_STEPS):
        kinds, before = rng.choice(KINDS, len(particles), p=task.weights), _statistics(particles)
        sets.kernel(tempering, task.proposal.of_kinds(kinds)).step(particles, rng)
        change = _statistics(particles) - before
        # The log-density counts as much as the whole position, since the next weights depend on it.
        rises = change[:, 0] ** 2 / max(before[:, 0].var(), TINY)
        jumps = ((task.proposal.gaussian.whiten(change[:, 1:]) ** 2).mean(1) + rises) / 4
        tally += [np.bincount(kinds, w, KINDS) for w in (None, np.minimum(jumps, LONGEST_JUMP))]
    return particles, tally


def _refreshed(
    tempering: Tempering, shared: tuple, particles: Particles, rng: np.random.Generator
) -> tuple[Particles, Array]:
    (sets, _), particles = shared, particles.copy()
    return particles, sets.refresh(particles, tempering, rng)


def _in_event(event: Event, shared: tuple, particles: Particles) -> Array:
    sets, margin = shared
    return margin.holds(sets, event, particles)


def _scores(end: int, shared: tuple, particles: Particles) -> Array:
    sets, margin = shared
    return margin.scores(sets, end, particles)
