"""What the moves share: their signature, their result, and the test of a proposed corner."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from pymc_randset.common import Array
from pymc_randset.particles.kernel import metropolis_test
from pymc_randset.samplers.vertex.corner import Corners, orient
from pymc_randset.sources.problem import Problem

#: The share of moves that turn the direction with the corner (see `corner.orient`). The rest leave
#: it fixed, which suits sharp corners better.
_CARRY = 0.6


class Moved(NamedTuple):
    """What a move did, for warm-up to learn from."""

    #: The indices of the chains whose proposal was taken.
    accepted: Array
    #: For slides, (slides, chains): the squared jumps before the test of the determinant. A fresh
    #: draw's is 1 on average.
    jumps: Array | None = None


State = TypeVar("State")
Move = Callable[[Problem, State, np.random.Generator], Moved]


def accept(
    problem: Problem,
    current: Corners,
    proposal: Corners,
    log_ratio: Array,
    rng: np.random.Generator,
    same_basis: bool = True,
) -> Array:
    """Put the proposals that pass into `current`, and return their indices.

    This is the test of Metropolis and Hastings (1970). `log_ratio` lacks the determinants, and the
    Jacobian of turning the direction. They cost d model calls, so they are added here, only for the
    proposals that could pass. `same_basis` says that the same constraints bind as before.
    """
    possible = np.flatnonzero(log_ratio > -np.inf)
    chosen = proposal[possible]
    log_ratio = log_ratio[possible]
    # With constant gradients and the same basis, the determinant and the cone have not changed.
    if len(possible) and not (same_basis and problem.has_constant_gradients):
        log_ratio = log_ratio + orient(problem, chosen, carry=same_basis and rng.random() < _CARRY)
    keep = metropolis_test(log_ratio + chosen.log_det - current.log_det[possible], rng)
    current[possible[keep]] = chosen if keep.all() else chosen[keep]
    return possible[keep]
