"""Walks whose particles are plain vectors with a known density."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.geometry import outline as polytopes
from pymc_randset.geometry.level_sets import boundary, ellipsoids
from pymc_randset.geometry.regions import Regions, of_outline
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.particles.adaptive import Stretch
from pymc_randset.samplers.likelihood.audit import Pieces, audit, pieces_of
from pymc_randset.samplers.likelihood.profile import Particles, ProfileLikelihood
from pymc_randset.samplers.points.sampler import log_volumes
from pymc_randset.samplers.prior import boxes_in_order
from pymc_randset.samplers.tempered.base import DEPTH, Stage, State, SupportPoints, Walk
from pymc_randset.samplers.tempered.focal_scores import Focus
from pymc_randset.sources.problem import Problem, Sets, with_x

#: The usual shape of the particles is that of this many.
_SHAPED = 4000
#: A level lies at least this many logs below its top, or its set would be lost in rounding.
_SHALLOWEST = 1e-6
#: The round sets that are audited.
_AUDITED = 16


@dataclass
class Vectors(State):
    #: The part of the log-density that is never flattened.
    rest: Array


class VectorWalk(Walk):
    #: The proposals in one step, unless an event must judge each.
    sweeps = 2

    def __init__(self, problem: Problem, pilot: Array, rng: np.random.Generator) -> None:
        self.problem, self.pilot = problem, pilot
        self.stretch = Stretch.of(pilot, problem.gaussian.sd)
        places = self._places(_SHAPED, rng)
        self.gaussian = GaussianApproximation.fit(places, np.ones(places.shape[1]))

    @abstractmethod
    def _places(self, count: int, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def _weighed(self, place: Array, near: Any) -> Vectors:
        """Return the particles at some places; `near` holds those that they came from, or None."""

    def _from_pilot(self, count: int, rng: np.random.Generator) -> Array:
        return self.pilot[np.resize(rng.permutation(len(self.pilot)), count)]

    def start(self, count: int, rng: np.random.Generator) -> State:
        found = self._weighed(self._places(count, rng), None)
        if not len(possible := np.flatnonzero(found.height + found.rest > -np.inf)):
            raise ValueError("No set could be drawn: the priors and the readings allow no value.")
        return found[np.resize(possible, count)]

    def step(self, state: Vectors, stage: Stage, kinds: Array, rng: np.random.Generator) -> None:
        none = np.zeros((len(state), 0), bool)
        for _ in range(1 if stage.admits else self.sweeps):
            jump, log_hastings = stage.proposer(state.place, none, kinds, rng)
            proposal = self._weighed(state.place + jump, state)
            gain = proposal.height + proposal.rest - state.height - state.rest
            stage.take(state, proposal, gain + log_hastings, rng)


class PointWalk(VectorWalk):
    """Sets that are points: nothing is set-valued, or exact rows with these `columns` pin it."""

    has_size = False
    burn_in = 1
    sweeps = 4

    def __init__(
        self, problem: Problem, pilot: Array, columns: Array | None, rng: np.random.Generator
    ) -> None:
        self.columns = columns
        super().__init__(problem, pilot, rng)

    def _places(self, count: int, rng: np.random.Generator) -> Array:
        return self.stretch(self._from_pilot(count, rng))

    def _weighed(self, place: Array, near: Any) -> Vectors:
        z = self.stretch.back(place)
        height = self.problem.log_capacity(z) + Stretch.log_jacobian(place)
        return Vectors(z, place, height, np.zeros(len(place)))

    def log_weights(self, state: Vectors, rng: np.random.Generator) -> Array:
        if self.columns is None or self.problem.constant:
            return np.zeros(len(state))
        return log_volumes(self.problem, self.columns, state.z, rng)


class _FocusWalk(VectorWalk):
    """A place is the focal sets' scores, then θ stretched, then one more normal score."""

    def __init__(self, problem: Problem, pilot: Array, rng: np.random.Generator) -> None:
        self.focus = Focus(problem)
        super().__init__(problem, pilot, rng)

    def _place(self, scores: Array, z: Array, rng: np.random.Generator) -> Array:
        precise = self.stretch(z)[:, self.problem.d :]
        return np.hstack([scores, precise, rng.standard_normal((len(z), 1))])

    def _sets(self, place: Array) -> tuple[Sets, Array, Array]:
        """Return the focal sets with θ, and the rest and the height of their log-density."""
        d, (scores, precise) = self.problem.d, np.split(place[:, :-1], [self.focus.size], axis=1)
        z = np.hstack([np.zeros((len(place), d)), self.stretch.last(d).back(precise)])
        sets, rest, height = self.focus.sets(scores, z)
        return sets, rest, height + self.problem.log_precise(z) + Stretch.log_jacobian(precise)


class PriorWalk(_FocusWalk):
    """Prior sets. `draw` returns points with exact draws of θ. The last score is idle."""

    sweeps = 6

    def __init__(
        self, problem: Problem, pilot: Array, draw: Callable[[int], Array], rng: np.random.Generator
    ) -> None:
        self._draw = draw
        self.has_size, self.burn_in = problem.d > 0, int(len(problem.order) > 0)
        super().__init__(problem, pilot, rng)

    def __getstate__(self) -> dict[str, Any]:
        # It holds the model, and no worker starts a population.
        return {**self.__dict__, "_draw": None}

    def _places(self, count: int, rng: np.random.Generator) -> Array:
        return self._place(self.focus.draw(count, rng), self._draw(count), rng)

    def _weighed(self, place: Array, near: Any) -> Vectors:
        sets, rest, height = self._sets(place)
        boxes, owner = boxes_in_order(self.problem, sets)
        z = sets.z.copy()
        z[owner] = boxes.z
        in_order = np.where(np.bincount(owner, minlength=len(z)), 0.0, -np.inf)
        return Vectors(z, place, height, rest + in_order - place[:, -1] ** 2 / 2)

    def regions(self, state: Vectors, held: Array) -> Iterator[tuple[Regions, Array]]:
        problem = self.problem
        boxes, owner = boxes_in_order(problem, self._sets(state.place)[0])
        held = np.tile(held, (len(owner), 1))
        if len(problem.order):
            # The order's rows have no noise, so their levels are 0.
            thresholds = np.pad(boxes.thresholds, ((0, 0), (0, 2 * len(problem.order))))
            sets = Sets(boxes.z, problem.constraints(boxes.z), thresholds, boxes.parts)
            yield of_outline(problem, polytopes.outline(problem, sets), held), owner
        else:
            held = np.hstack([boxes.z[:, problem.d :], held])
            regions = Regions.boxes(*problem.box(boxes.thresholds), held)
            yield replace(regions, inside=problem.inside), owner


@dataclass
class _Peaks(Vectors):
    #: The curvature of the log-likelihood at `z`, its top.
    precision: Array


class LikelihoodWalk(_FocusWalk):
    """Sets under likelihood evidence. The last score gives the depth of the level."""

    def __init__(self, profile: ProfileLikelihood, pilot: Array, rng: np.random.Generator) -> None:
        self.profile, self.has_support_points = profile, profile.problem.d > 1
        super().__init__(profile.problem, pilot, rng)

    @property
    def width(self) -> int:
        return super().width * self.problem.d

    def _places(self, count: int, rng: np.random.Generator) -> Array:
        z = self.problem.nearest_allowed(self._from_pilot(count, rng), rng)
        return self._place(self.focus.draw(count, rng, z[:, : self.problem.d]), z, rng)

    def _particles(self, place: Array, near: _Peaks | None) -> tuple[Particles, Array, Array]:
        sets, rest, height = self._sets(place)
        d, count = self.problem.d, len(place)
        x = near.z[:, :d] if near else np.tile(self.pilot[0, :d], (count, 1))
        usual = np.tile(self.profile.likelihood.typical, (count, 1, 1))
        precision = near.precision.copy() if near else usual
        z, tops = with_x(sets.z, x).copy(), np.full(count, -np.inf)
        return Particles(z, tops, precision, sets.thresholds, sets.parts), rest, height

    def _weighed(self, place: Array, near: _Peaks | None) -> _Peaks:
        particles, rest, height = self._particles(place, near)
        if len(at := np.flatnonzero(height > -np.inf)):
            own = particles[at]
            self.profile.maximise(own, warm=near is not None)
            particles[at] = own
        height += particles.height - place[:, -1] ** 2 / 2
        return _Peaks(particles.z, place, height, rest, particles.precision)

    @staticmethod
    def _depth(state: State) -> Array:
        return np.maximum(-special.log_ndtr(-state.place[:, -1]), _SHALLOWEST)

    def _pieces(self, state: _Peaks) -> Pieces:
        particles = self._particles(state.place, state)[0]
        maxima = self.profile.maximise(particles, warm=True)
        return pieces_of(self.profile, maxima, particles.height - self._depth(state))

    def support_points(self, state: _Peaks, directions: Array) -> SupportPoints:
        level_sets, owner = self._pieces(state)
        found = boundary.lowest(level_sets, directions[owner])
        return SupportPoints(found.x, owner, found.settled.all(1))

    def large(self, count: int, rng: np.random.Generator) -> State:
        state = self.start(count, rng)
        state.place[:, -1] = np.linspace(0, np.sqrt(2 * DEPTH), count)
        return state

    def regions(self, state: _Peaks, held: Array) -> Iterator[tuple[Regions, Array]]:
        level_sets, owner = self._pieces(state)
        for part in chunks(len(owner), ellipsoids.width(self.problem.d, 1), LARGE_CHUNK):
            own = level_sets[part]
            shape = ellipsoids.outline(own, np.tile(held, (len(own), 1)))
            yield shape.within(own, many=False), owner[part]

    def shortfall(self, state: _Peaks, rng: np.random.Generator) -> float:
        state = state[rng.permutation(len(state))[:_AUDITED]]
        particles = self._particles(state.place, state)[0]
        return audit(self.profile, particles, self._depth(state), rng).shortfall
