"""A population of drawn sets, and the moves that keep it spread over its law."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_randset.common import TINY, Array, Seed
from pymc_randset.execution.runner import Runner
from pymc_randset.numerics.arrays import chunks
from pymc_randset.particles.adaptive import KINDS, Proposer
from pymc_randset.rare.margin import Bar, Margin
from pymc_randset.samplers.particles import drifts, resample
from pymc_randset.samplers.tempered.base import Stage, State, Tilt, Walk

#: The steps in a round. A stage has at most this many rounds, and within an event fewer: there
#: each step takes a range, and separate ways to fail never mix.
_STEPS = 3
_ROUNDS = 10
_ROUNDS_WITHIN = 4
#: A stage ends when the particles keep at most this correlation with where it found them.
_FORGOTTEN = 0.5
#: Fewer particles than this give no shape to propose from.
_FEWEST = 50
#: A task handles about this many numbers a step.
_TASK = 2**19
#: A kind of proposal is chosen by its mean squared jump, and never quite dropped. A jump counts as
#: at most this many fresh draws'.
_LEAST_WEIGHT = 0.1
_LONGEST = 3.0


@dataclass(frozen=True)
class Swarm:
    """Particles of the true law, tilted and confined to the sets that pass a bar."""

    state: State
    #: For each particle, the one of the first population that it descends from.
    family: Array
    tilt: Tilt
    bar: Bar | None = None
    #: The log of the total weight of that law; the true law has 1.
    log_mass: float = 0.0
    #: Whether its last moves still changed its shape.
    drifting: bool = False

    def __len__(self) -> int:
        return len(self.family)

    def reweighed(self, log_weights: Array, rng: np.random.Generator, **law: Any) -> "Swarm":
        weights = np.exp(log_weights - log_weights.max())
        at, gain = resample(weights, rng), log_weights.max() + np.log(weights.mean())
        state, family = self.state[at], self.family[at]
        return replace(self, state=state, family=family, log_mass=self.log_mass + gain, **law)


def effective_families(family: Array) -> float:
    """Return Kish's effective number of the families that some particles belong to."""
    return len(family) ** 2 / (np.bincount(family) ** 2).sum()


class _Shared(NamedTuple):
    walk: Walk
    margin: Margin


class _Task(NamedTuple):
    state: State
    tilt: Tilt
    bar: Bar | None
    proposer: Proposer
    weights: Array
    seed: np.random.SeedSequence


def _moved(shared: _Shared, task: _Task) -> tuple[State, Array]:
    """Return the particles after a round, and for each kind its tries and its squared jumps."""
    (walk, margin), rng = shared, np.random.default_rng(task.seed)
    state, tally = task.state.copy(), np.zeros((2, KINDS))
    stage = Stage(task.tilt, task.bar and partial(margin.passes, walk, task.bar), task.proposer)
    for _ in range(_STEPS):
        kinds, before = rng.choice(KINDS, len(state), p=task.weights), _traits(state)
        walk.step(state, stage, kinds, rng)
        change = _traits(state) - before
        # The height counts for as much as the whole place, since the next weights depend on it.
        rises = change[:, 0] ** 2 / max(before[:, 0].var(), TINY)
        jumps = ((task.proposer.gaussian.whiten(change[:, 1:]) ** 2).mean(1) + rises) / 4
        tally += [np.bincount(kinds, w, KINDS) for w in (None, np.minimum(jumps, _LONGEST))]
    return state, tally


def _turned(shared: _Shared, task: tuple[State, Tilt, Seed]) -> tuple[State, Array]:
    state = task[0].copy()
    return state, shared.walk.turn(state, task[1], np.random.default_rng(task[2]))


def _passes(shared: _Shared, task: tuple[Bar, State]) -> Array:
    return shared.margin.passes(shared.walk, *task)


def _scores(shared: _Shared, task: tuple[int, State]) -> Array:
    return shared.margin.scores(shared.walk, *task)


class Crew:
    """Runs work on blocks of particles."""

    def __init__(
        self, walk: Walk, margin: Margin, runner: Runner, seed: np.random.SeedSequence
    ) -> None:
        self.walk, self.margin, self.runner = walk, margin, runner
        self.rng, self._seed = np.random.default_rng(seed), seed
        self._shared = runner.share(_Shared(walk, margin))
        self._weights = np.full(KINDS, 1 / KINDS)
        #: What the progress bar says.
        self.purpose = "Starting"

    def _map(self, work: Any, tasks: list) -> list:
        self.runner.begin(self.purpose, len(tasks))
        return self.runner.map(work, self._shared, tasks)

    def _blocks(self, size: int) -> list[slice]:
        return list(chunks(size, self.walk.width, _TASK))

    def passes(self, bar: Bar, state: State) -> Array:
        return np.concatenate(
            self._map(_passes, [(bar, state[b]) for b in self._blocks(len(state))])
        )

    def scores(self, end: int, state: State) -> Array:
        return np.concatenate(
            self._map(_scores, [(end, state[b]) for b in self._blocks(len(state))])
        )

    def turned(self, swarm: Swarm) -> tuple[Swarm, Array]:
        """Return the same sets after a `Walk.turn`, and the changes of height that it tried."""
        blocks = self._blocks(len(swarm))
        tasks = [(swarm.state[block], swarm.tilt, self._seed.spawn(1)[0]) for block in blocks]
        states, changes = zip(*self._map(_turned, tasks), strict=True)
        return replace(swarm, state=states[0].join(states)), np.concatenate(changes)

    def moved(self, swarm: Swarm, times: int = 1) -> Swarm:
        """Move the particles until they have forgotten where they were, that many `times` over.

        That many rounds pass between the tests, so a slower drift shows.
        """
        state = swarm.state.copy()
        start = _traits(state)
        for _ in range(_ROUNDS_WITHIN if swarm.bar else _ROUNDS):
            before = _traits(state)
            for _ in range(times):
                self._round(swarm, state)
            after = _traits(state)
            drifting, memory = drifts(before, after, 1), _correlations(start, after)
            kept = max(memory[0], memory.mean()) if swarm.bar else memory.max()
            if not drifting and kept <= _FORGOTTEN**times:
                break
        return replace(swarm, state=state, drifting=drifting)

    def _round(self, swarm: Swarm, state: State) -> None:
        # Proposals that were fitted to a particle's own relatives would draw it toward them.
        is_odd, tasks, owners = swarm.family % 2 == 1, [], []
        for half in (is_odd, ~is_odd):
            others = ~half if (~half).sum() >= _FEWEST else np.ones(len(half), bool)
            families = effective_families(swarm.family[others])
            proposer = Proposer.of(state.place[others], families, self.walk.gaussian)
            own = np.flatnonzero(half)
            for block in self._blocks(len(own)):
                owners.append(own[block])
                law = swarm.tilt, swarm.bar, proposer, self._weights
                tasks.append(_Task(state[own[block]], *law, self._seed.spawn(1)[0]))
        results = self._map(_moved, tasks)
        for own, (moved, _) in zip(owners, results, strict=True):
            state[own] = moved
        tries, jumps = np.sum([tally for _, tally in results], axis=0)
        reach = jumps / np.maximum(tries, 1) + np.finfo(float).tiny
        weights = (reach / reach.max()) ** 2 + _LEAST_WEIGHT
        self._weights = weights / weights.sum()


def _traits(state: State) -> Array:
    return np.column_stack([np.nan_to_num(state.height, neginf=0), state.place])


def _correlations(start: Array, now: Array) -> Array:
    """Return each trait's correlation with its start; 0 for one that does not vary."""
    start, now = (v - v.mean(0) for v in (start, now))
    spread = np.sqrt((start**2).mean(0) * (now**2).mean(0))
    varies = spread > np.finfo(float).eps
    return np.where(varies, (start * now).mean(0) / np.where(varies, spread, 1), 0.0)
