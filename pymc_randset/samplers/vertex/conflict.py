"""Estimate the chance 1 - K that all the sources agree, where K is Dempster's conflict.

The unnormalised capacity density at a point is the chance that a freely drawn set holds it. Its
integral is therefore the mean volume of such a set, with empty ones counting as zero (Robbins
1944). That is::

    integral of the capacity density = (1 - K) * mean volume of a posterior set

We estimate the integral by importance sampling. The volume is that of the sets' bounding boxes,
times the share of them that the audit's probes found filled. If either estimate is poor, we take
the integral at the low end of its error and the boxes as full. Both err low, so the result is
marked as a lower bound. See "The conflict" in ``docs/explanation/checks.md``.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_randset.samplers.job import Job
from pymc_randset.samplers.vertex.audit import PROBES, Audit
from pymc_randset.sources.problem import Problem

#: Importance sampling evaluates at most about this many sources, summed over its points.
_MOST_SOURCES = 2**24
#: However many sources there are, it takes at least this many points.
_FEWEST_POINTS = 200
#: An estimate needs both its factors to a tenth. This is the largest standard error of the log of
#: the integral.
_LARGEST_ERROR = 0.1
#: This many of the probes must hit the sets, to give their volume to a tenth.
_FEWEST_HITS = 100
#: A lower bound lies this many standard errors below the estimate.
_ERRORS = 3
#: Importance sampling takes at most this many calls of a model, and fewer of an expensive one.
_CALLS = 12_000
_EXPENSIVE_CALLS = 2000


def conflict_attrs(job: Job, mean_box: float, audit: Audit | None, is_trusted: bool) -> dict:
    """Return the stored attributes that state the conflict.

    `mean_box` and `audit` are as for `agreement`. Sets that failed their checks, for which
    `is_trusted` is false, give a lower bound only.
    """
    result = Agreement(-np.inf, False)
    if not job.fit.has_density:
        calls = _EXPENSIVE_CALLS if job.fit.traits.expensive else _CALLS
        result = agreement(job.fit.problem, mean_box, audit, calls, job.rng("conflict"))
    is_estimate = result.is_estimate and is_trusted
    return {
        "log_one_minus_conflict": float(result.log_chance),
        "log_one_minus_conflict_is": "estimate" if is_estimate else "lower bound",
    }


class Agreement(NamedTuple):
    """The chance that all the sources agree."""

    #: log(1 - conflict)
    log_chance: float
    #: Whether that is an estimate. If not, it is a lower bound.
    is_estimate: bool


def _log_evidence(problem: Problem, most: int, rng: np.random.Generator) -> tuple[float, float]:
    """Return the log of the capacity density's integral, and the standard error of that log.

    At most `most` points are drawn: from a Student-t fitted to the pilot draws, and in a frozen
    coordinate evenly among its values. As in `box_volumes`, x is measured in units of `scale`.
    """
    count = int(np.clip(_MOST_SOURCES // max(problem.size, 1), _FEWEST_POINTS, most))
    free = np.setdiff1d(np.arange(len(problem.gaussian.sd)), np.flatnonzero(problem.frozen))
    z = np.empty((count, len(problem.gaussian.sd)))
    z[:, free], log_proposal = problem.gaussian.student(count, free, rng)
    log_proposal += np.log(problem.scale[~problem.frozen]).sum()
    for k, values in problem.isolated_values().items():
        z[:, k] = rng.choice(values, count)
        log_proposal -= np.log(len(values))
    log_weights = problem.log_capacity(z) - log_proposal
    total = special.logsumexp(log_weights)
    if not np.isfinite(total):
        return -np.inf, np.inf
    return float(total - np.log(count)), float(np.exp(log_weights - total).std() * np.sqrt(count))


def agreement(
    problem: Problem, mean_box: float, audit: Audit | None, calls: int, rng: np.random.Generator
) -> Agreement:
    """Return log(1 - K), from at most `calls` calls of the model.

    `mean_box` is the mean over the sets of their pieces' boxes' total volume. Without an `audit`
    the sets are points, and count as filling their boxes. Sets with no volume, as under exact
    readings, give the trivial bound -inf.
    """
    if problem.exact or not mean_box > 0:
        return Agreement(-np.inf, False)
    evidence, error = _log_evidence(problem, calls, rng)
    filled = 1.0
    if audit is not None:
        enough = audit.hits.sum() >= _FEWEST_HITS
        filled = enough * audit.volumes @ audit.hits / PROBES / audit.volumes.sum()
    if error < _LARGEST_ERROR and filled > 0:
        return Agreement(min(evidence - np.log(mean_box * filled), 0.0), True)
    return Agreement(min(evidence - _ERRORS * error - np.log(mean_box), 0.0), False)
