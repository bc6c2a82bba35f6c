"""A set's corner with the other sources integrated out: the state that Metropolis moves act on.

With B the sides that bind, its density is

    prior(θ) |det ∂sides_B/∂x| ∏_B density(level) ∏_others P(allows x) 1[still lowest along ν]

A binding level that is an atom has no density: it is *held*, and its coordinate stays put.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_randset.common import Array
from pymc_randset.numerics.arrays import Batch
from pymc_randset.sources.counted import CountedLaw
from pymc_randset.sources.problem import Problem, Sets


@dataclass
class Corners(Batch):
    z: Array
    #: The d sides that bind.
    basis: Array
    #: ν, in the cloud's round units.
    direction: Array
    #: The priors' levels and parts; they matter only where `held`.
    thresholds: Array
    parts: Array
    #: Coordinates whose prior's latent is kept, and those among them that bind.
    held: Array
    fixed: Array
    #: The values of the sides that bind.
    constraints: Any = None
    #: The log-density without the determinant, and the binding priors' share of it.
    log_density: Any = None
    end_terms: Any = None
    #: The binding sides' unit normals, as columns, and -inf where the corner is not the lowest.
    normals: Any = None
    log_det: Any = None


def start(
    problem: Problem, sets: Sets, z: Array, basis: Array, direction: Array
) -> tuple[Corners, Array]:
    """Return the corners at `z` of drawn sets, and which of their binding levels are atoms."""
    d, every = problem.d, np.arange(len(z))[:, None]
    atoms = np.isneginf(problem.log_end_density(basis, sets.thresholds[every, basis]))
    fixed = binding_priors(problem, np.where(atoms, basis, 2 * d))
    held = fixed.copy()
    for block in problem.joint_priors:
        held[:, block.sources] = fixed[:, block.sources].any(1, keepdims=True)
    corners = Corners(
        z,
        basis,
        direction,
        sets.thresholds[:, : 2 * d].copy(),
        sets.parts[:, :d].copy(),
        held,
        fixed,
    )
    weigh(problem, corners)
    orient(problem, corners)
    return corners, atoms


def binding_priors(problem: Problem, basis: Array) -> Array:
    """Return which coordinates have an end of their prior in `basis`."""
    binds = np.zeros((len(basis), problem.d + 1), bool)
    source = problem.source[np.minimum(basis, len(problem.source) - 1)]
    np.put_along_axis(binds, np.minimum(source, problem.d), basis < 2 * problem.d, axis=1)
    return binds[:, :-1]


def weigh(problem: Problem, corners: Corners) -> None:
    """Set the binding sides and the score; the model runs only where the priors allow."""
    d, z, basis = problem.d, corners.z, corners.basis
    x, every = z[:, :d], np.arange(len(z))[:, None]
    own = np.hstack([x, -x])
    kept = np.where((own >= corners.thresholds).reshape(-1, 2, d).all(1), 0.0, -np.inf)
    priors = np.where(corners.held, kept, problem.log_terms(own, problem.priors))
    precise = problem.log_precise(z)
    allowed = priors.sum(1) + precise > -np.inf
    if allowed.all():
        terms, constraints = problem.log_chances(z, basis)
    else:
        terms, constraints = np.zeros((len(z), problem.size)), np.zeros(basis.shape)
        terms[allowed], constraints[allowed] = problem.log_chances(z[allowed], basis[allowed])
    source, ends = problem.source[basis], problem.log_end_density(basis, constraints)
    terms[every, source] = _of_many(problem.counts[source], source, ends, terms[every, source])
    sliding = binding_priors(problem, basis) & ~corners.held
    corners.end_terms = np.where(sliding, terms[:, :d], 0.0)
    terms[:, :d] = np.where(sliding, terms[:, :d], priors)
    total = terms.sum(1) + precise
    corners.constraints = constraints
    corners.log_density = np.where(allowed & (total > -np.inf), total, -np.inf)


def _of_many(counts: Array, source: Array, ends: Array, log_chances: Array) -> Array:
    """Return the binding sources' terms, given the density of one latent at each binding side.

    Of m readings in a row, any may bind and the rest lie within: ``m f p^(m-1)``. If both of its
    sides bind, that is ``m (m-1) f f' p^(m-2)``.
    """
    if (counts == 1).all():
        return ends
    same = source[:, :, None] == source[:, None]
    binding = same.sum(-1)
    within = np.where(counts > binding, log_chances * (1 - binding / counts), 0.0)
    ways = np.log(counts * np.where(binding > 1, counts - 1, 1))
    return np.where(counts > 1, np.where(same, ends[:, None], 0).sum(-1) + ways + within, ends)


def orient(problem: Problem, corners: Corners, carry: bool = False) -> Array | float:
    """Set the normals and the determinant, and return the log-weight of any turn of the direction.

    Where the normals turn as the corner moves, a fixed direction soon leaves their cone. With
    `carry` it keeps its coordinates in that cone instead; it is uniform on the sphere, which
    gives the weight.
    """
    d = problem.d
    root = problem.gaussian.root[:d, :d]
    normals = (problem.gradients(corners.z, corners.basis, corners.constraints) @ root).transpose(
        0, 2, 1
    )
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    units = np.nan_to_num(normals / lengths)
    opening = np.linalg.slogdet(units)[1]
    units[~np.isfinite(opening)] = np.eye(d)
    weight = 0.0
    if carry:
        turned = (units @ np.linalg.solve(corners.normals, corners.direction[..., None]))[..., 0]
        stretch = np.linalg.norm(turned, axis=1) / np.linalg.norm(corners.direction, axis=1)
        weight = opening - np.linalg.slogdet(corners.normals)[1] - d * np.log(stretch)
        corners.direction = turned
    lowest = (np.linalg.solve(units, corners.direction[..., None]) >= 0).all((1, 2))
    log_det = opening + np.log(lengths).sum((1, 2))
    corners.normals = units
    corners.log_det = np.where(lowest & np.isfinite(log_det), log_det, -np.inf)
    return weight


def refresh(
    problem: Problem, corners: Corners, old: Sets, atoms: Array, rng: np.random.Generator
) -> Sets:
    """Redraw the sources that do not bind, given that they allow the corner.

    This is an exact Gibbs step: the corner stays lowest just when all the others allow it.
    """
    d, basis, constraints = problem.d, corners.basis, problem.constraints(corners.z)
    sets = problem.draw(corners.z, constraints, rng)
    blocks = problem.block[basis]
    for number in set(blocks.ravel().tolist()):
        block = problem.blocks[number]
        point, place = np.nonzero(blocks == number)
        column = basis[point, place]
        upper, value = problem.is_upper[column], constraints[point, column]
        width = d if number < len(problem.priors) else block.low.start - block.high.start
        high = column - width * upper
        least, greatest = block.law.given_end(np.where(upper, -value, value), upper)
        if isinstance(block.law, CountedLaw):
            low, top = -constraints[point, high + width], constraints[point, high]
            rest = block.law.but_one(high - block.high.start).draw(low, top, rng)
            many = problem.counts[problem.source[column]] > 1
            # A side that binds keeps its value; the other is the extreme of the other readings.
            binds = [(basis[point] == side[:, None]).any(1) for side in (high, high + width)]
            least = np.where(many, np.where(binds[0], top, rest[0]), least)
            greatest = np.where(many, np.where(binds[1], low, rest[1]), greatest)
        stays = atoms[point, place] & (column >= 2 * d)
        sets.thresholds[point, high] = np.where(stays, old.thresholds[point, high], least)
        sets.thresholds[point, high + width] = np.where(
            stays, old.thresholds[point, high + width], -greatest
        )
    np.copyto(sets.thresholds[:, : 2 * d], corners.thresholds, where=np.tile(corners.held, 2))
    np.copyto(sets.parts[:, :d], corners.parts, where=corners.held)
    return sets
