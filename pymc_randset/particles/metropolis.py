"""The Metropolis-Hastings kernel, for every state that is a vector with a known density.

That covers single points, and also prior sets and the sets of likelihood evidence, which a vector
of normal scores can stand for. Only the sets of interval rows have no such vector, and need the
kernel of `samplers.vertex`. Each step is reversible, whatever the proposal, provided that it
reports its Hastings ratio (Hastings 1970).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_randset.common import Array
from pymc_randset.particles.tempering import UNTEMPERED, Particles, Tempering

#: From positions to proposed ones, with the logs of their Hastings ratios.
Proposal = Callable[[Array, np.random.Generator], tuple[Array, Array | float]]


@dataclass(frozen=True)
class MetropolisKernel:
    """A `SetKernel` for `Particles`."""

    #: Gives the particles at some positions. It also gets those that they were proposed from, where
    #: any search for the density may start.
    evaluate: Callable[[Array, Particles], Particles]
    propose: Proposal
    tempering: Tempering = UNTEMPERED
    #: The proposals in one step.
    sweeps: int = 1

    def step(self, state: Particles, rng: np.random.Generator) -> None:
        for _ in range(self.sweeps):
            position, log_hastings = self.propose(state.position, rng)
            proposal = self.evaluate(position, state)
            gain = proposal.log_density + proposal.log_rest - state.log_density - state.log_rest
            self.tempering.accept(state, proposal, gain + log_hastings, rng)
