"""The kinds of set that a vector with a known density stands for.

A point is such a vector. So is a prior set, through the normal scores of its focal sets (see
`focal_scores`), and so is a set of likelihood evidence, with one more score for its level. Each
kind only says how to evaluate that density and how to rebuild the set, and `MetropolisKernel` moves
them all. Precise coordinates are stretched, and the density includes the Jacobian of that.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.geometry.level_sets import boundary, ellipsoids
from pymc_randset.geometry.outline import outline
from pymc_randset.geometry.regions import Regions, of_outline
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.particles.adaptive import AdaptiveProposal, Stretch
from pymc_randset.particles.metropolis import MetropolisKernel
from pymc_randset.particles.tempering import Particles, Tempering
from pymc_randset.samplers.likelihood.audit import audit
from pymc_randset.samplers.likelihood.profile import (
    FocalDraws,
    LevelDraws,
    Pieces,
    ProfileLikelihood,
)
from pymc_randset.samplers.points.weights import log_volumes
from pymc_randset.samplers.prior import boxes_in_order
from pymc_randset.samplers.tempered.base import DEPTH, SetDistribution, SupportPoints
from pymc_randset.samplers.tempered.focal_scores import FocalScores
from pymc_randset.sources.problem import Problem, Sets, with_x

#: The usual shape of the positions is that of this many.
_SHAPED = 4000
#: A level lies at least this many logs below its maximum, or its set would be lost in rounding.
_SHALLOWEST = 1e-6
#: This many level sets are audited.
_AUDITED = 16


class _VectorSets(SetDistribution):
    #: The proposals in one step. The cheaper the density, the more are worth making. Within an
    #: event, which must judge each, there is one.
    sweeps = 2

    def __init__(self, problem: Problem, pilot: Array, rng: np.random.Generator) -> None:
        self.problem, self.pilot = problem, pilot
        self.stretch = Stretch.of(pilot, problem.gaussian.sd)
        positions = self._positions(_SHAPED, rng)
        self.gaussian = GaussianApproximation.fit(positions, np.ones(positions.shape[1]))

    @abstractmethod
    def _positions(self, count: int, rng: np.random.Generator) -> Array:
        """Draw positions whose distribution is near the true one."""

    @abstractmethod
    def evaluate(self, position: Array, near: Any) -> Particles:
        """Return the particles at some positions; `near` is those that they came from, or None."""

    def _from_pilot(self, count: int, rng: np.random.Generator) -> Array:
        return self.pilot[np.resize(rng.permutation(len(self.pilot)), count)]

    def start(self, count: int, rng: np.random.Generator) -> Particles:
        particles = self.evaluate(self._positions(count, rng), None)
        possible = np.flatnonzero(particles.log_density + particles.log_rest > -np.inf)
        if not len(possible):
            raise ValueError(
                "No set could be drawn: the priors and the readings allow no value. Widen the "
                "priors or the noise, or check the readings and their units."
            )
        return particles[np.resize(possible, count)]

    def kernel(self, tempering: Tempering, proposal: AdaptiveProposal) -> MetropolisKernel:
        sweeps = 1 if tempering.admits else self.sweeps
        return MetropolisKernel(self.evaluate, proposal, tempering, sweeps)


class PointDistribution(_VectorSets):
    """Sets that are points: nothing is set-valued, or exact rows with these `columns` pin them."""

    has_size = False
    burn_in = 1
    sweeps = 4

    def __init__(
        self, problem: Problem, pilot: Array, columns: Array | None, rng: np.random.Generator
    ) -> None:
        self.columns = columns
        super().__init__(problem, pilot, rng)

    def _positions(self, count: int, rng: np.random.Generator) -> Array:
        return self.stretch(self._from_pilot(count, rng))

    def evaluate(self, position: Array, near: Any) -> Particles:
        z = self.stretch.back(position)
        log_density = self.problem.log_capacity(z) + Stretch.log_jacobian(position)
        return Particles(z, position, log_density, np.zeros(len(position)))

    def log_weights(self, state: Particles, rng: np.random.Generator) -> Array:
        if self.columns is None or self.problem.has_constant_gradients:
            return np.zeros(len(state))
        return log_volumes(self.problem, self.columns, state.z, rng)


class _ScoredSets(_VectorSets):
    """A position is the focal sets' scores, then θ stretched, then one more normal score."""

    def __init__(self, problem: Problem, pilot: Array, rng: np.random.Generator) -> None:
        self.scores = FocalScores(problem)
        super().__init__(problem, pilot, rng)

    def _position(self, scores: Array, z: Array, rng: np.random.Generator) -> Array:
        precise = self.stretch(z)[:, self.problem.d :]
        return np.hstack([scores, precise, rng.standard_normal((len(z), 1))])

    def _focal_sets(self, position: Array) -> tuple[Sets, Array, Array]:
        """Return the focal sets with θ, and the untempered and tempered parts of their density."""
        d = self.problem.d
        scores, precise = np.split(position[:, :-1], [self.scores.size], axis=1)
        z = np.hstack([np.zeros((len(position), d)), self.stretch.last(d).back(precise)])
        sets, log_rest, log_density = self.scores.sets(scores, z)
        log_density = log_density + self.problem.log_precise(z) + Stretch.log_jacobian(precise)
        return sets, log_rest, log_density


class PriorDistribution(_ScoredSets):
    """Prior sets. `draw` returns points with exact draws of θ.

    The last score is idle here. It gives a position one coordinate even if all priors are
    intervals.
    """

    sweeps = 6

    def __init__(
        self, problem: Problem, pilot: Array, draw: Callable[[int], Array], rng: np.random.Generator
    ) -> None:
        self._draw = draw
        self.has_size = problem.d > 0
        self.burn_in = int(len(problem.order) > 0)
        super().__init__(problem, pilot, rng)

    def __getstate__(self) -> dict[str, Any]:
        # `draw` holds the whole model, and no worker starts a population.
        return {**self.__dict__, "_draw": None}

    def _positions(self, count: int, rng: np.random.Generator) -> Array:
        return self._position(self.scores.draw(count, rng), self._draw(count), rng)

    def evaluate(self, position: Array, near: Any) -> Particles:
        sets, log_rest, log_density = self._focal_sets(position)
        boxes, owner = boxes_in_order(self.problem, sets)
        z = sets.z.copy()
        z[owner] = boxes.z
        in_order = np.where(np.bincount(owner, minlength=len(z)), 0.0, -np.inf)
        return Particles(z, position, log_density, log_rest + in_order - position[:, -1] ** 2 / 2)

    def regions(self, state: Particles, held: Array) -> Iterator[tuple[Regions, Array]]:
        problem = self.problem
        boxes, owner = boxes_in_order(problem, self._focal_sets(state.position)[0])
        held = np.tile(held, (len(owner), 1))
        if len(problem.order):
            # The order's rows have no noise, so their thresholds are 0.
            thresholds = np.pad(boxes.thresholds, ((0, 0), (0, 2 * len(problem.order))))
            sets = Sets(boxes.z, problem.constraints(boxes.z), thresholds, boxes.parts)
            yield of_outline(problem, outline(problem, sets), held), owner
        else:
            held = np.hstack([boxes.z[:, problem.d :], held])
            regions = Regions.boxes(*problem.box(boxes.thresholds), held)
            yield replace(regions, inside=problem.inside), owner


@dataclass
class _Maximised(Particles):
    """Particles whose `z` is where the likelihood is greatest within their focal set."""

    #: Minus the log-likelihood's curvature there, from which the next search starts.
    precision: Array


class LikelihoodDistribution(_ScoredSets):
    """Sets under likelihood evidence. The last score gives the depth of the level."""

    def __init__(self, profile: ProfileLikelihood, pilot: Array, rng: np.random.Generator) -> None:
        self.profile = profile
        self.has_support_points = profile.problem.d > 1
        super().__init__(profile.problem, pilot, rng)

    @property
    def width(self) -> int:
        return super().width * self.problem.d

    def _positions(self, count: int, rng: np.random.Generator) -> Array:
        z = self.problem.nearest_allowed(self._from_pilot(count, rng), rng)
        return self._position(self.scores.draw(count, rng, z[:, : self.problem.d]), z, rng)

    def _draws(self, position: Array, near: _Maximised | None) -> tuple[FocalDraws, Array, Array]:
        """As `_focal_sets`, with the sets ready to be maximised from the maxima of `near`."""
        sets, log_rest, log_density = self._focal_sets(position)
        d, count = self.problem.d, len(position)
        x = near.z[:, :d] if near else np.tile(self.pilot[0, :d], (count, 1))
        usual = np.tile(self.profile.likelihood.pilot_precision, (count, 1, 1))
        precision = near.precision.copy() if near else usual
        z, unknown = with_x(sets.z, x).copy(), np.full(count, -np.inf)
        return FocalDraws(z, unknown, precision, sets.thresholds, sets.parts), log_rest, log_density

    def evaluate(self, position: Array, near: _Maximised | None) -> _Maximised:
        draws, log_rest, log_density = self._draws(position, near)
        if len(possible := np.flatnonzero(log_density > -np.inf)):
            own = draws[possible]
            self.profile.maximise(own, warm=near is not None)
            draws[possible] = own
        log_density += draws.log_likelihood - position[:, -1] ** 2 / 2
        return _Maximised(draws.z, position, log_density, log_rest, draws.precision)

    def _levels(self, state: _Maximised) -> LevelDraws:
        """Return the sets. The last score turns into an Exp(1) depth by their two cdfs."""
        depth = np.maximum(-special.log_ndtr(-state.position[:, -1]), _SHALLOWEST)
        return LevelDraws.of(self._draws(state.position, state)[0], depth)

    def _pieces(self, state: _Maximised) -> Pieces:
        sets = self._levels(state)
        return self.profile.pieces(sets.focal, sets.depth)

    def support_points(self, state: _Maximised, directions: Array) -> SupportPoints:
        level_sets, owner = self._pieces(state)
        lowest = boundary.lowest(level_sets, directions[owner])
        return SupportPoints(lowest.x, owner, lowest.settled.all(1))

    def large(self, count: int, rng: np.random.Generator) -> Particles:
        state = self.start(count, rng)
        state.position[:, -1] = np.linspace(0, np.sqrt(2 * DEPTH), count)
        return state

    def regions(self, state: _Maximised, held: Array) -> Iterator[tuple[Regions, Array]]:
        level_sets, owner = self._pieces(state)
        for part in chunks(len(owner), ellipsoids.width(self.problem.d, 1), LARGE_CHUNK):
            own = level_sets[part]
            shape = ellipsoids.outer_approximation(own, np.tile(held, (len(own), 1)))
            yield shape.within(own, many=False), owner[part]

    def shortfall(self, state: _Maximised, rng: np.random.Generator) -> float:
        some = state[rng.permutation(len(state))[:_AUDITED]]
        return audit(self.profile, self._levels(some), rng).shortfall
