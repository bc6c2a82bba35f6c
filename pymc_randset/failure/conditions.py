"""Find the failures that lie under a rare condition of the graph, such as a flaw on a weld.

The margin is flat outside such a condition, so no slope leads to them. Subset simulation therefore
runs twice. It first follows the condition's own margin. It then follows that of the event, in the
scores that the condition does not read, with the others taken from the first run's particles.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_randset.common import TINY, Array
from pymc_randset.failure.design_points import Margin
from pymc_randset.failure.subset import Subset, subset_simulation

#: A condition is followed if under this share of the scatter meets it, but only so many are.
_SELDOM = 0.01
_MOST_CONDITIONS = 8
#: The particles of each run, and how many of them show which scores a condition reads.
_PARTICLES = 500
_PROBED = 8


class Bands(NamedTuple):
    """The particles that fail under each rare condition, and whether any was not followed."""

    runs: list[Subset]
    has_more: bool = False


def under_rare_conditions(
    margin: Margin, conditions: Callable[[Array], Array], u: Array, rng: np.random.Generator
) -> Bands:
    """Return particles that fail where a condition has the outcome that the scores `u` seldom give.

    `conditions` maps scores to the margins of all the conditions, (points, conditions).
    """
    shares, runs = (conditions(u) >= 0).mean(0), []
    rare = np.flatnonzero(np.minimum(shares, 1 - shares) < _SELDOM)
    for k in rare[:_MOST_CONDITIONS]:
        outcome = partial(_outcome, conditions, k, shares[k] < 1 / 2)
        if len((band := subset_simulation(outcome, u.shape[1], _PARTICLES, rng)).points):
            runs.append(_within(margin, outcome, band, rng))
    return Bands([run for run in runs if len(run.points)], len(rare) > _MOST_CONDITIONS)


def _outcome(conditions: Callable[[Array], Array], column: int, holds: bool, u: Array) -> Array:
    """Return a finite margin that is at least 0 where one condition holds, or where it does not."""
    values = np.nan_to_num(conditions(u)[:, column], nan=-1.0)
    return values if holds else -values - TINY


def _within(margin: Margin, outcome: Margin, band: Subset, rng: np.random.Generator) -> Subset:
    """Lead the particles of a `band` on into the event."""
    probes, size = band.points[:_PROBED], band.points.shape[1]
    is_read = np.array([(outcome(probes + axis) != outcome(probes)).any() for axis in np.eye(size)])

    def placed(at: Array) -> Array:
        """Return whole points for scores that have one more at the end, which picks a particle."""
        picks = (special.ndtr(at[:, -1]) * (len(band.points) - 1)).round().astype(int)
        return np.where(is_read, band.points[picks], at[:, :-1])

    run = subset_simulation(lambda at: margin(placed(at)), size + 1, _PARTICLES, rng)
    return Subset(band.log_chance + run.log_chance, placed(run.points))
