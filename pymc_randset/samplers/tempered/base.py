"""What every walk offers: particles that are drawn sets, and reversible steps of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.regions import Regions
from pymc_randset.numerics.arrays import Batch
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.particles.adaptive import Proposer, Stretch
from pymc_randset.sources.problem import Problem

#: The search for the event reaches this many logs below the usual density: about 1e-26.
DEPTH = 60.0


@dataclass
class State(Batch):
    #: A member of each set, with the precise coordinates.
    z: Array
    #: Where the particle is, in the coordinates in which it moves.
    place: Array
    #: The part of its log-density that tempering flattens.
    height: Array


class Tilt(NamedTuple):
    """Raises the heights to a `power`, down to the `floor`; below it the law keeps its shape."""

    power: float = 1.0
    floor: float = 0.0

    def __call__(self, height: Array) -> Array:
        """Return the log-weight beside the true law."""
        return (self.power - 1) * np.maximum(height, self.floor)


class Stage(NamedTuple):
    """The law that a step leaves unchanged, and how it proposes."""

    tilt: Tilt
    #: Which particles lie in the event that the law is confined to, if there is one.
    admits: Callable[[Any], Array] | None
    proposer: Proposer

    def take(
        self, state: State, proposal: State, log_ratio: Array, rng: np.random.Generator
    ) -> None:
        """Accept by the Metropolis test, in place. The event judges only those that pass it."""
        log_ratio = log_ratio + self.tilt(proposal.height) - self.tilt(state.height)
        at = np.flatnonzero(np.log(rng.random(len(state))) < log_ratio)
        if self.admits and len(at):
            at = at[self.admits(proposal[at])]
        state[at] = proposal[at]


class SupportPoints(NamedTuple):
    """The lowest points of some sets' pieces along given directions."""

    #: (pieces, directions, d)
    x: Array
    #: For each piece: its set, and whether its searches settled.
    owner: Array
    settled: Array


class Walk(ABC):
    problem: Problem
    #: Some likely points, and the coordinates in which their tails are short.
    pilot: Array
    stretch: Stretch
    #: The shape of the particles' places under the true law.
    gaussian: GaussianApproximation
    #: Whether a set has more members than `z`.
    has_size = True
    #: Whether `support_points` is offered, as it takes much less work than `regions`.
    has_support_points = False
    #: How many times over the particles must forget their `start`; 0 if it has the walk's own law.
    burn_in = 3

    @property
    def width(self) -> int:
        """About how many numbers a step handles for one particle."""
        return self.problem.size + len(self.gaussian.sd)

    @abstractmethod
    def start(self, count: int, rng: np.random.Generator) -> State:
        """Return particles whose law is near the true one."""

    @abstractmethod
    def step(self, state: Any, stage: Stage, kinds: Array, rng: np.random.Generator) -> None:
        """Move each particle by its kind of proposal, in place."""

    def log_weights(self, state: Any, rng: np.random.Generator) -> Array:
        """Return what turns the walk's law into the sets', if that is too dear for every step."""
        return np.zeros(len(state))

    def turn(self, state: Any, tilt: Tilt, rng: np.random.Generator) -> Array:
        """Move only what the height depends on beside the set; return the changes that it tried."""
        return np.zeros(len(state))

    def regions(self, state: Any, held: Array) -> Iterator[tuple[Regions, Array]]:
        """Yield the sets' pieces and whose they are. Each holds the row `held` besides θ."""
        raise TypeError("These sets are points.")

    def support_points(self, state: Any, directions: Array) -> SupportPoints:
        """Search each set's pieces along its own directions, (sets, directions, d)."""
        raise TypeError("These sets are not searched.")

    def large(self, count: int, rng: np.random.Generator) -> State:
        """Return sets as large as an event may need. On them, `support_points` must do as well as any."""
        return self.start(count, rng)

    def log_rarest_unflattened(self) -> float:
        """Return the log-chance of the rarest draws that tempering does not bring within reach."""
        return 0.0

    def shortfall(self, state: Any, rng: np.random.Generator) -> float:
        """Return the share of the sets' width by which an audit finds members beyond them."""
        return 0.0
