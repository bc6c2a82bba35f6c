"""Check reported sets against members found another way, and estimate the conflict."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_randset.arrays import chunks
from pymc_randset.common import Array
from pymc_randset.geometry.descent import reanchor
from pymc_randset.sources.problem import Problem, Sets, with_x


@dataclass
class Audit:
    """The evidence from some drawn sets."""

    #: (sets, d): the reported widths, and how far members were found beyond the reported ends.
    widths: Array
    shortfalls: Array
    #: Those members.
    strays: Array
    #: For each piece, the volume of its box and the hits among `PROBES` points of the box.
    volumes: Array
    hits: Array


PROBES = 16


def box_volumes(problem: Problem, bounds: Array) -> Array:
    """Return the volume of each piece's box; an isolated value counts as one."""
    return np.prod(
        (np.diff(bounds[:, : problem.d])[..., 0] / problem.scale)[:, ~problem.frozen], axis=1
    )


def audit(
    problem: Problem,
    sets: Sets,
    pieces: Sets,
    owner: Array,
    bounds: Array,
    cloud: Array,
    modes: Array,
    rng: np.random.Generator,
) -> Audit:
    """Look for members of `sets` among cloud points, and by searches from far away."""
    d, count = problem.d, len(sets)
    starts = np.searchsorted(owner, np.arange(count))
    lower, upper = (
        np.minimum.reduceat(bounds[:, :d, 0], starts),
        np.maximum.reduceat(bounds[:, :d, 1], starts),
    )
    shared = cloud.shape[1] == d
    trial = cloud[
        rng.integers(
            len(cloud), size=int(np.clip(2**21 // problem.size, 8, 400 if shared else 48))
        ),
        :d,
    ]
    if shared:
        sides = problem.sides(trial)
        inside = np.array([(sides >= levels).all(1) for levels in sets.levels])
    else:
        inside = _inside(problem, sets, np.broadcast_to(trial, (count, *trial.shape)))
    which, place = np.nonzero(inside)
    members = trial[place]
    if not problem.affine:
        for start in np.concatenate([modes[:, :d], trial[:1]]):
            for part in chunks(count, 2 * problem.size * d, 2**22):
                found, member = reanchor(problem, sets[part], start)
                which = np.append(which, np.arange(count)[part][member])
                members = np.concatenate([members, found.z[member, :d]])
    beyond = np.maximum(
        np.maximum(lower[which] - members, members - upper[which])
        - 1e-4 * problem.scale * (1 + 20 * problem.exact),
        0.0,
    )
    shortfalls = np.zeros((count, d))
    np.maximum.at(shortfalls, which, beyond)
    strays = members[(beyond > 0.02 * (upper - lower)[which]).any(1)]
    probes = (
        bounds[:, None, :d, 0]
        + rng.random((len(pieces), PROBES, d)) * np.diff(bounds[:, None, :d])[..., 0]
    )
    hits = np.zeros(len(pieces)) if problem.exact else _inside(problem, pieces, probes).sum(1)
    return Audit(upper - lower, shortfalls, strays, box_volumes(problem, bounds), hits)


def _inside(problem: Problem, sets: Sets, x: Array) -> Array:
    """Return whether each set holds each of its own points, (sets, points, d)."""
    owner = np.repeat(np.arange(len(sets)), x.shape[1])
    z, inside = with_x(sets.z[owner], x.reshape(len(owner), -1)), np.empty(len(owner), bool)
    for part in chunks(len(owner), 2 * problem.size):
        inside[part] = (problem.sides(z[part]) >= sets.levels[owner[part]]).all(1)
    return inside.reshape(x.shape[:2])


def log_evidence(problem: Problem, most: int, rng: np.random.Generator) -> tuple[float, float]:
    """Return the log-integral of the cloud's unnormalised density, and its standard error."""
    count = int(np.clip(2**24 // max(problem.size, 1), 200, most))
    frozen = np.flatnonzero(problem.frozen)
    free = np.setdiff1d(np.arange(len(problem.frame.sd)), frozen)
    z = np.empty((count, len(problem.frame.sd)))
    z[:, free], log_proposal = problem.frame.student(count, free, rng)
    log_proposal += np.log(problem.scale[~problem.frozen]).sum()
    for block in problem.priors:
        for axis, k in enumerate(block.sources):
            if problem.frozen[k]:
                parts = getattr(block.law, "parts", None)
                values = (
                    problem.hull[:1, k]
                    if parts is None
                    else np.unique(parts[:, axis % parts.shape[1], 0])
                )
                z[:, k], log_proposal = (
                    rng.choice(values, count),
                    log_proposal - np.log(len(values)),
                )
    log_weights = problem.log_capacity(z) - log_proposal
    total = special.logsumexp(log_weights)
    if not np.isfinite(total):
        return -np.inf, np.inf
    return float(total - np.log(count)), float(np.exp(log_weights - total).std() * np.sqrt(count))


def log_agreement(
    problem: Problem, mean_box: float, audits: list[Audit], calls: int, rng: np.random.Generator
) -> tuple[float, bool]:
    """Return log(1 - conflict), and whether it is an estimate and not only a lower bound.

    The cloud's unnormalised density integrates to ``(1 - conflict) * mean volume of a set``. Where
    the sets fill too little of their boxes to measure, the boxes' volume gives the bound.
    """
    if problem.exact or not mean_box > 0:
        return -np.inf, False
    evidence, error = log_evidence(problem, calls, rng)
    volumes, hits = (
        np.concatenate([getattr(a, name) for a in audits] or [[]]) for name in ("volumes", "hits")
    )
    filled = (
        volumes @ hits / PROBES / volumes.sum()
        if hits.sum() >= 100 and volumes @ hits > 0
        else None
    )
    if error < 0.1 and (filled or not problem.d):
        return min(evidence - np.log(mean_box * (filled or 1.0)), 0.0), True
    return min(evidence - 3 * error - np.log(mean_box), 0.0), False
