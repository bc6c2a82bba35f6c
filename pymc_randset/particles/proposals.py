"""Proposals that are shaped by a Gaussian approximation of the target, or by other particles.

Each returns its Hastings ratio, so a poor approximation slows a chain and never biases it. They are
random walks (Roberts, Gelman and Gilks 1997), Crank-Nicolson steps (Cotter et al. 2013), and
differences of two particles (ter Braak 2006).
"""

from typing import NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.numerics.gaussian import FREEDOM, GaussianApproximation

#: The best step of a random walk on a normal target, times the square root of the dimension.
_WALK_STEP = 2.4
#: `untuned_proposal` takes a random walk this often, shrunk at random by up to so many decades.
_WALK_SHARE = 0.35
_WALK_DECADES = 1.0
#: Otherwise it takes a Crank-Nicolson step of one of these sizes. At 1 that is a fresh draw.
_CRANK_NICOLSON_SIZES = np.array([1.0, 0.6, 0.3])

#: The kinds of `tuned_jump`, each with its size. "fitted" is a Crank-Nicolson step for a Student-t.
#: The walks span three decades, for ridges that are much thinner than the approximation.
JUMP_KINDS = (
    ("fitted", 1.0),
    ("fitted", 0.5),
    ("fitted", 0.2),
    ("walk", 1.0),
    ("walk", 0.15),
    ("walk", 0.02),
    ("walk", 0.002),
    ("axis", 1.0),
)
#: A step along one axis is at most about this many of its conditional deviations.
_AXIS_STEP = 3
#: Steps of no known scale are shrunk at random, by up to this many decades.
DECADES = 1.5
#: When the kinds are tuned, a squared jump counts as at most this many fresh draws', so that one
#: leap into a tail cannot sway the choice.
LONGEST_JUMP = 3.0


def untuned_proposal(
    gaussian: GaussianApproximation, x: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return new points and their log Hastings ratios, from a fixed mixture of proposals.

    It serves particles that start near their target and take only a few steps, too few to tune on.
    """
    count, white = len(x), gaussian.whiten(x - gaussian.mean)
    is_walk = rng.random((count, 1)) < _WALK_SHARE
    shrinking = 10 ** rng.uniform(-_WALK_DECADES, 0, (count, 1))
    step = _WALK_STEP / np.sqrt(white.shape[1]) * shrinking
    size = np.where(is_walk, step, rng.choice(_CRANK_NICOLSON_SIZES, (count, 1)))
    kept = np.where(is_walk, 1.0, np.sqrt(1 - np.minimum(size, 1) ** 2))
    moved = kept * white + size * rng.standard_normal(white.shape)
    log_hastings = np.where(is_walk, 0.0, moved**2 - white**2).sum(1) / 2
    return gaussian.mean + gaussian.sd * (moved @ gaussian.root.T), log_hastings


class Jump(NamedTuple):
    """Proposed changes of position."""

    jump: Array
    log_hastings: Array | float
    #: The squared length of each, scaled so that a fresh draw's is 1 on average.
    squared: Array


def tuned_jump(
    gaussian: GaussianApproximation,
    z: Array,
    fixed: Array,
    gain: Array,
    kind: int,
    rng: np.random.Generator,
) -> Jump:
    """Return jumps of one of the `JUMP_KINDS`, among which a long run learns to choose.

    `fixed` marks those of each point's leading coordinates that must stay. The others move as the
    approximation says that they vary given those, by its regression ``gaussian.gain(fixed)``.
    """
    name, size = JUMP_KINDS[kind]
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
        # A Student-t is a normal with a random scale. That scale is drawn given the present point,
        # and the step is then reversible for the Student-t, whose ratio is divided out.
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
    return Jump(jump * gaussian.sd, log_hastings, squared(jump) / (2 * np.maximum(free, 1)))


def differences(pool: Array, count: int, rng: np.random.Generator) -> Array:
    """Return symmetric jumps, each from one position of a `pool` to another.

    They have the target's own shape, and can cross between its modes.
    """
    first, second = pool[rng.integers(len(pool), size=(2, count))]
    return first - second
