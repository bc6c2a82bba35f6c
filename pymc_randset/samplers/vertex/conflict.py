"""Estimate the chance that all the sources agree."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_randset.samplers.job import Job
from pymc_randset.samplers.vertex.audit import PROBES, Audit
from pymc_randset.sources.problem import Problem

#: Importance sampling evaluates at most about this many sources, but at least this many points.
_MOST_SOURCES = 2**24
_FEWEST_POINTS = 200
#: An estimate needs both its factors to a tenth: this error in the log, and this many hits.
_LARGEST_ERROR = 0.1
_FEWEST_HITS = 100
#: A lower bound lies this many standard errors below the estimate.
_ERRORS = 3
#: Importance sampling takes at most this many calls of a model, and fewer of an expensive one.
_CALLS = 12_000
_EXPENSIVE_CALLS = 2000


def conflict_attrs(job: Job, mean_box: float, audit: Audit | None, is_trusted: bool) -> dict:
    """Return the stored attributes. Sets that failed their checks give a lower bound only."""
    found = Agreement(-np.inf, False)
    if not job.fit.has_density:
        calls = _EXPENSIVE_CALLS if job.fit.traits.expensive else _CALLS
        found = agreement(job.fit.problem, mean_box, audit, calls, job.rng("conflict"))
    is_estimate = found.is_estimate and is_trusted
    return {
        "log_one_minus_conflict": float(found.log_chance),
        "log_one_minus_conflict_is": "estimate" if is_estimate else "lower bound",
    }


class Agreement(NamedTuple):
    #: log(1 - conflict)
    log_chance: float
    #: If not, it is a lower bound.
    is_estimate: bool


def _log_evidence(problem: Problem, most: int, rng: np.random.Generator) -> tuple[float, float]:
    """Return the log-integral of the cloud's density and its error, by importance sampling."""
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
    """The cloud's unnormalised density integrates to ``(1 - conflict) * mean volume of a set``.

    Where the sets fill too little of their boxes to measure, the boxes' volume gives a bound.
    Without an `audit` the sets are points.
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
