"""What every Markov kernel on drawn sets offers, and the test by which they all accept.

Fits and rare events move different states under different targets, but the code that runs them,
and the test of their invariance, needs to know only `SetKernel`.
"""

from typing import Protocol, TypeVar

import numpy as np

from pymc_randset.common import Array
from pymc_randset.numerics.arrays import Batch

State = TypeVar("State", bound=Batch)
_Moved = TypeVar("_Moved", bound=Batch, contravariant=True)


class SetKernel(Protocol[_Moved]):
    """A Markov kernel on a batch of drawn sets.

    It is given its target distribution, with any tempering, when it is made. If the states follow
    that distribution before a step, they follow it afterwards too. The tests check that for every
    kernel, in ``tests/samplers/test_kernels.py``.
    """

    def step(self, state: _Moved, rng: np.random.Generator) -> None:
        """Move every state once, in place and independently of the others."""


def advanced(kernel: SetKernel[State], state: State, steps: int, rng: np.random.Generator) -> State:
    """Return a copy of the states after some steps. A task must not change what it is given."""
    state = state.copy()
    for _ in range(steps):
        kernel.step(state, rng)
    return state


def metropolis_test(log_ratio: Array, rng: np.random.Generator) -> Array:
    """Return which proposals to accept: each with the chance ``min(1, exp(log_ratio))``.

    This is the test of Metropolis et al. (1953) and Hastings (1970). A ratio that is NaN, as
    between two impossible states, is refused.
    """
    return np.log(rng.random(len(log_ratio))) < log_ratio
