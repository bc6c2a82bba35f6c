"""Move a corner's free coordinates, with the same sides binding."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.numerics.gaussian import FREEDOM, GaussianApproximation
from pymc_randset.samplers.vertex.corner import Corners, weigh
from pymc_randset.samplers.vertex.moves.metropolis import Moved, accept
from pymc_randset.sources.problem import Problem

#: The kinds of slide, with their sizes. "fitted" is the Crank-Nicolson proposal (Cotter et al.
#: 2013) for the Student-t fitted to the cloud; at size 1 it is a fresh draw. The walks span three
#: decades, for ridges much thinner than the cloud. Warm-up finds which serve.
SLIDES = (
    ("fitted", 1.0),
    ("fitted", 0.5),
    ("fitted", 0.2),
    ("walk", 1.0),
    ("walk", 0.15),
    ("walk", 0.02),
    ("walk", 0.002),
    ("axis", 1.0),
)
#: The best step of a random walk on a normal target, times root d (Roberts et al. 1997).
_WALK_STEP = 2.4
#: A step along one axis is at most about this many of its conditional deviations.
_AXIS_STEP = 3
#: Steps of no known scale are shrunk at random, by up to this many decades.
DECADES = 1.5
#: A squared jump counts as at most this, so that one leap into a tail cannot sway the tuning.
_LONGEST = 3


class _Proposal(NamedTuple):
    jump: Array
    log_hastings: Array | float
    #: The squared length: 1 for a fresh draw.
    squared: Array


@dataclass(frozen=True)
class Slide:
    """One slide for each of `kinds`, shaped by `gaussian`.

    Each is accepted with ``min(1, exp(score' - score) q(z | z') / q(z' | z))``. That leaves out
    the determinant, and one test of the ratio of determinants at the end corrects for it exactly:
    a surrogate transition (Liu 2001). That is wasteful where it varies fast, so a `careful` slide,
    of which there must be one only, is judged by both ratios at once.
    """

    kinds: Array
    gaussian: GaussianApproximation
    careful: bool = False

    def __call__(self, problem: Problem, corners: Corners, rng: np.random.Generator) -> Moved:
        count = len(corners)
        gain = self.gaussian.gain(corners.fixed)
        walker = replace(corners)
        jumps = np.zeros((len(self.kinds), count))
        for turn, kind in enumerate(self.kinds):
            step = propose(self.gaussian, walker.z, walker.fixed, gain, kind, rng)
            proposal = replace(walker, z=walker.z + step.jump)
            weigh(problem, proposal)
            log_ratio = proposal.score - walker.score + step.log_hastings
            taken = log_ratio > (-np.inf if self.careful else np.log(rng.random(count)))
            jumps[turn] = np.where(taken, np.minimum(step.squared, _LONGEST), 0.0)
            walker.score = np.where(taken, proposal.score, walker.score)
            walker.z = np.where(taken[:, None], proposal.z, walker.z)
            walker.constraints = np.where(taken[:, None], proposal.constraints, walker.constraints)
            walker.end_terms = np.where(taken[:, None], proposal.end_terms, walker.end_terms)
        untested = np.where(jumps.any(0), log_ratio if self.careful else 0.0, -np.inf)
        return Moved(accept(problem, corners, walker, untested, rng), jumps)


def propose(
    gaussian: GaussianApproximation,
    z: Array,
    fixed: Array,
    gain: Array,
    kind: int,
    rng: np.random.Generator,
) -> _Proposal:
    """Return jumps that leave the `fixed` leading coordinates; `gain` is the frame's for those."""
    name, size = SLIDES[kind]
    count, length = z.shape
    d = fixed.shape[1]
    free = length - fixed.sum(1)

    def given_fixed(vectors: Array) -> Array:
        return vectors - (gain @ vectors[:, :d, None])[..., 0]

    def squared(vectors: Array) -> Array:
        return ((vectors @ gaussian.precision) * vectors).sum(1)

    noise = given_fixed(rng.standard_normal((count, length)) @ gaussian.root.T)
    log_hastings = 0.0
    if name == "fitted":
        offset = given_fixed((z - gaussian.mean) / gaussian.sd)
        before = FREEDOM + squared(offset)
        spread = np.sqrt(before / rng.chisquare(FREEDOM + free))
        jump = (np.sqrt(1 - size**2) - 1) * offset + size * spread[:, None] * noise
        log_hastings = (FREEDOM + free) / 2 * np.log((FREEDOM + squared(offset + jump)) / before)
    elif name == "walk":
        step = size * _WALK_STEP / np.sqrt(np.maximum(free, 1))
        jump = noise * (step * np.exp(rng.normal(0, 0.5, count)))[:, None]
    else:
        axis = np.arange(length) == rng.integers(length, size=(count, 1))
        step = rng.normal(0, _AXIS_STEP, (count, 1)) * 10 ** rng.uniform(-DECADES, 0, (count, 1))
        jump = axis * gaussian.conditional_sd / gaussian.sd * step
    jump[:, :d] *= ~fixed
    return _Proposal(jump * gaussian.sd, log_hastings, squared(jump) / (2 * np.maximum(free, 1)))
