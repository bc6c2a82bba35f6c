"""Check that the drawn sets reach every part of the posterior, and say where else to search.

The pilot draws follow the chance that a set holds a point. So wherever many of them lie, some of
the drawn sets must lie too. If none does, the chains have missed a mode.
"""

import numpy as np

from pymc_randset.common import TINY, Array
from pymc_randset.samplers.modes import Modes, has_valley, is_unvisited
from pymc_randset.samplers.reporting.report import Report
from pymc_randset.samplers.vertex.audit import box_volumes
from pymc_randset.sources.problem import Problem

#: A set's other pieces are sought from at most this many modes, and this many missed members. Each
#: costs a search at every step.
MOST_MODES = 16
_MOST_MEMBERS = 5
#: Those members lie at least this many of the pilot draws' deviations apart.
_APART = 0.2
#: A pilot draw lies away from the sets if it is this many deviations beyond them all.
_AWAY = 0.25
#: This share of the pilot draws may, plus the share of this many sets, since the sets' own
#: extremes are only a sample.
_ALLOWED_SHARE = 0.005
_ALLOWED_SETS = 12
#: However unequal the sets are, they excuse no more than this share.
_MOST_ALLOWED = 0.05
#: Such draws count if they are about as likely as this quantile of this many members of the sets.
_LOW_QUANTILE = 0.1
_WEIGHED = 50


def misses_a_mode(problem: Problem, report: Report, pilot: Array, modes: Modes) -> bool:
    """Whether a mode, or a fair share of the pilot draws, lies away from every reported set."""
    d = problem.d
    if is_unvisited(modes, report.bounds[:, :d], report.z[:, d:]):
        return True
    lower, upper = (np.hstack([report.bounds[:, :d, end], report.z[:, d:]]) for end in (0, 1))
    reach = _AWAY * np.append(problem.scale, problem.gaussian.sd[d:])
    outside = (pilot < lower.min(0) - reach) | (pilot > upper.max(0) + reach)
    share = outside.mean(0)
    allowed = _ALLOWED_SHARE + _ALLOWED_SETS / len(lower)
    if share.max() <= allowed:
        return False

    # Pilot draws that have not converged, or that spill over bounded noise, lie where the density
    # is all but zero. They do not count.
    away = pilot[outside[:, share.argmax()]]
    far, near = (z[:: -(-len(z) // _WEIGHED)] for z in (away, report.z))
    least = np.quantile(problem.log_capacity(near), _LOW_QUANTILE, method="lower") - 1
    counts = problem.log_capacity(far) > least
    distances = (problem.gaussian.whiten(far[:, None] - near) ** 2).sum(-1)
    is_apart = has_valley(problem, far, near[distances.argmin(1)])

    # The pilot draws visit a set in proportion to its volume, so a few large sets stand for many
    # of them. That excuses a tail, but not a mode beyond a valley.
    volumes = box_volumes(problem, report.bounds)
    largest = np.sort(volumes)[-_ALLOWED_SETS:].sum() / max(volumes.sum(), TINY)
    in_tail = max(allowed, _ALLOWED_SHARE + min(largest, _MOST_ALLOWED))
    shares = share.max() * np.array([(counts & is_apart).mean(), counts.mean()])
    return bool((shares > [allowed, in_tail]).any())


def starts_toward(problem: Problem, pilot: Array, missed_members: Array, modes: Modes) -> Array:
    """Return where to seek a set's other pieces: the modes, and a few of the missed members.

    The members are chosen by farthest-point traversal (Gonzalez 1985), from one pilot draw on.
    """
    points = np.concatenate([pilot[:1, : problem.d], missed_members])
    chosen, distance = [0], np.full(len(points), np.inf)
    while len(chosen) < _MOST_MEMBERS:
        from_last = np.abs((points - points[chosen[-1]]) / problem.scale).max(1)
        distance = np.minimum(distance, from_last)
        if distance.max() < _APART:
            break
        chosen.append(int(distance.argmax()))
    return np.concatenate([points[chosen], modes.z[:MOST_MODES, : problem.d]])
