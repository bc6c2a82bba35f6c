"""Move particles until their distribution stops changing.

Particles often start near their target and not on it: the pilot draws may come from a variational
fit or from chains that mixed badly, and resampling leaves copies. A kernel leaves its target
unchanged, so if a round of its steps does change the mean or the spread of some statistic, the
particles were not there yet. The comparison is paired, particle by particle, which lets it see a
small drift. It cannot see a mode that the kernel never reaches; `samplers.modes` looks for those.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.numerics import mixing
from pymc_randset.particles.kernel import State

#: The chance that a round seems to drift when it does not.
_FALSE_ALARM = 1e-3
#: A drift of less than this many standard deviations does not matter, however sure it is.
_LEAST_DRIFT = 0.02
#: A log-density that comes from a search is known only this well, so a smaller change is no drift.
LOG_DENSITY_ERROR = 0.005


@dataclass(frozen=True)
class Settled(Generic[State]):
    """The particles after their moves, and why the moves ended."""

    particles: State
    rounds: int
    #: Whether the last round still changed their distribution.
    drifting: bool
    #: Whether they met all that was asked. If not, the rounds ran out.
    is_done: bool


def move_until_settled(
    particles: State,
    move: Callable[[State, int], State],
    statistics: Callable[[State], Array],
    most_rounds: int,
    is_enough: Callable[[State, int], bool] | None = None,
    chains: int = 1,
) -> Settled[State]:
    """Make rounds of moves until one shows no drift. There is always at least one.

    Parameters
    ----------
    move
        Takes the particles and the round's number, from 0, and returns moved copies.
    statistics
        Gives the (particles, statistics) to watch, each in units of about its deviation.
    is_enough
        A further condition for stopping, such as an effective size. It is asked only after a
        round that showed no drift, with the same arguments as `move`.
    chains
        The particles are this many chains, end to end, whose neighbours may be correlated.
    """
    before = statistics(particles)
    for turn in range(most_rounds):
        particles = move(particles, turn)
        after = statistics(particles)
        drifting = drifts(before, after, chains)
        if not drifting and (is_enough is None or is_enough(particles, turn)):
            return Settled(particles, turn + 1, drifting=False, is_done=True)
        before = after
    return Settled(particles, most_rounds, drifting, is_done=False)


def drifts(before: Array, after: Array, chains: int) -> bool:
    """Whether the mean or the spread of any statistic has changed, by a paired z-test."""
    before, after = _finite(before, after)
    centre = np.median(before, axis=0)
    before, after = (np.hstack([v - centre, np.abs(v - centre)]) for v in (before, after))
    change = (after - before).reshape(chains, -1, before.shape[1])
    # Bonferroni's correction shares the chance of a false alarm among the statistics.
    score = -special.ndtri(_FALSE_ALARM / 2 / before.shape[1])
    limit = np.maximum(score * mixing.standard_error(change), _LEAST_DRIFT * after.std(0))
    return bool((np.abs(change.mean((0, 1))) > np.maximum(limit, LOG_DENSITY_ERROR)).any())


def _finite(before: Array, after: Array) -> tuple[Array, Array]:
    """Let the log-density of a particle that started at an impossible point count as unchanged."""
    is_known = np.isfinite(after)
    if not is_known.all():
        usual = np.ma.median(np.ma.masked_invalid(after), axis=0).filled(0)
        after = np.where(is_known, after, usual)
    return np.where(np.isfinite(before), before, after), after


def correlations(start: Array, now: Array) -> Array:
    """Return how far each statistic remembers its start; 0 for one that does not vary."""
    start, now = (v - v.mean(0) for v in (start, now))
    spread = np.sqrt((start**2).mean(0) * (now**2).mean(0))
    varies = spread > np.finfo(float).eps
    return np.where(varies, (start * now).mean(0) / np.where(varies, spread, 1), 0.0)
