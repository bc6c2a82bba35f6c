"""What the search for a rare event needs to know of a distribution of drawn sets.

It needs two things. To move a population it needs starting particles, and a `SetKernel` for any
tempering. To tell whether a set reaches the event it needs the set's geometry. How the sets arise,
from the priors alone or with either kind of evidence, stays behind this interface.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.regions import Regions
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.particles.adaptive import AdaptiveProposal, Stretch
from pymc_randset.particles.kernel import SetKernel
from pymc_randset.particles.tempering import Particles, Tempering
from pymc_randset.sources.problem import Problem

#: The search for an event reaches this many logs below the usual density, which is about 1e-26.
DEPTH = 60.0


class SupportPoints(NamedTuple):
    """The lowest points of some sets' pieces along given directions."""

    #: (pieces, directions, d)
    x: Array
    #: For each piece: its set, and whether its searches settled.
    owner: Array
    settled: Array


class SetDistribution(ABC):
    """A distribution of drawn sets. Each kind has its own subclass of `Particles` for a state."""

    problem: Problem
    #: Some likely points, and the coordinates in which their tails are short.
    pilot: Array
    stretch: Stretch
    #: The shape of the particles' positions under the true distribution.
    gaussian: GaussianApproximation
    #: Whether a set has more members than its particle's `z`.
    has_size = True
    #: Whether `support_points` is offered. It takes much less work than `regions`.
    has_support_points = False
    #: How many times over the particles must forget their `start`; 0 if that is exact.
    burn_in = 3

    @property
    def width(self) -> int:
        """About how many numbers a step handles for one particle."""
        return self.problem.size + len(self.gaussian.sd)

    @abstractmethod
    def start(self, count: int, rng: np.random.Generator) -> Particles:
        """Return particles whose distribution is near the true one."""

    @abstractmethod
    def kernel(self, tempering: Tempering, proposal: AdaptiveProposal) -> SetKernel:
        """Return a kernel that keeps this distribution, as changed by `tempering`."""

    def refresh(self, state: Any, tempering: Tempering, rng: np.random.Generator) -> Array:
        """Move any auxiliary part of the states in place, and leave the sets as they are.

        It returns the changes of log-density that it proposed.
        """
        return np.zeros(len(state))

    def log_weights(self, state: Any, rng: np.random.Generator) -> Array:
        """Return any last factor of the sets' density that is too expensive for every step."""
        return np.zeros(len(state))

    def regions(self, state: Any, held: Array) -> Iterator[tuple[Regions, Array]]:
        """Yield the sets' pieces in batches, and whose they are. Each holds `held` after its θ."""
        raise TypeError("These sets are points.")

    def support_points(self, state: Any, directions: Array) -> SupportPoints:
        """Search each set's pieces along its own directions, (sets, directions, d)."""
        raise TypeError("These sets are not searched.")

    def large(self, count: int, rng: np.random.Generator) -> Particles:
        """Return sets as large as an event may need, to try `support_points` on."""
        return self.start(count, rng)

    def log_rarest_untempered(self) -> float:
        """Return the log-chance of the rarest draws that tempering does not bring within reach."""
        return 0.0

    def shortfall(self, state: Any, rng: np.random.Generator) -> float:
        """Return the share of the sets' width by which an audit finds members beyond them."""
        return 0.0
