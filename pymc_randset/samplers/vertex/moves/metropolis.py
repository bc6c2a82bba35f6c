"""What the moves share: their signature, their result, and the test of a proposed corner."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from pymc_randset.common import Array
from pymc_randset.particles.kernel import metropolis_test
from pymc_randset.samplers.vertex.corner import Corners, orient
from pymc_randset.sources.problem import Problem

#: The share of moves that turn the direction with the corner; sharp corners prefer it fixed.
_CARRY = 0.6


class Moved(NamedTuple):
    #: The chains whose proposal was taken.
    accepted: Array
    #: For slides, (slides, chains): the squared jumps before the last test; 1 is a fresh draw's.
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
    """Take the proposals that pass the test of Metropolis and Hastings (1970); return which.

    `log_ratio` lacks the determinants, and the weight of turning the direction. They cost d model
    calls, so they are added here, for those proposals that could pass.
    """
    passed = np.flatnonzero(log_ratio > -np.inf)
    chosen = proposal[passed]
    log_ratio = log_ratio[passed]
    if len(passed) and not (same_basis and problem.constant):
        log_ratio = log_ratio + orient(problem, chosen, carry=same_basis and rng.random() < _CARRY)
    keep = metropolis_test(log_ratio + chosen.log_det - current.log_det[passed], rng)
    current[passed[keep]] = chosen if keep.all() else chosen[keep]
    return passed[keep]
