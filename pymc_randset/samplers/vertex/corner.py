"""The density of a set's corner, which is the target of the vertex chains' Metropolis moves.

A set's lowest point x along a direction ν is in general a corner, where d constraints bind: each
equals its threshold. They are the *basis* B. We change variables from their d thresholds to x, at
the price of a Jacobian. For a convex set, x is the lowest point exactly when ν lies in the cone of
the basis's normals and every other source allows x. So the other sources integrate out, and with s
for the constraints and θ for the precise coordinates, the corner has the density::

    prior(θ) |det ∂s_B/∂x| ∏_B density(threshold) ∏_others P(allows x) 1[ν is in the cone]

`weigh` computes the factors that need one call of the model. `orient` computes the determinant and
the cone, which need gradients. After the moves, `refresh` draws a whole set around the corner.

A binding threshold may be an atom of its law, as the end of a focal interval is, and then has no
density. We condition on such a prior's focal set, which is said to be *held*, and the coordinate
that binds is *fixed* in place.

The construction is this package's own; see "The vertex sampler" in ``docs/explanation/method.md``.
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
    """One corner of each of a batch of sets. `weigh` and `orient` set the optional fields."""

    #: (corners, coordinates): the corner's x, and then the precise coordinates.
    z: Array
    #: (corners, d): the columns of the constraints that bind.
    basis: Array
    #: (corners, d): ν, in whitened coordinates.
    direction: Array
    #: The priors' thresholds and parts, as in `Sets`. They matter only where `held`.
    thresholds: Array
    parts: Array
    #: (corners, d): the coordinates whose focal set is kept. For a joint prior that is all of its
    #: coordinates or none.
    held: Array
    #: (corners, d): those among them that bind, and so cannot slide.
    fixed: Array
    #: (corners, d): the values of the constraints that bind.
    constraints: Any = None
    #: The log-density, without the determinant and the cone.
    log_density: Any = None
    #: (corners, d): the terms of that which are the densities of binding ends of priors; else 0.
    end_terms: Any = None
    #: (corners, d, d): the basis's unit normals in whitened coordinates, as columns.
    normals: Any = None
    #: The log of the determinant, or -inf where the corner is not the lowest point along ν.
    log_det: Any = None


def start(
    problem: Problem, sets: Sets, z: Array, basis: Array, direction: Array
) -> tuple[Corners, Array]:
    """Return the corners at `z` of drawn sets, with their densities.

    The second result, (corners, d), marks the entries of `basis` whose thresholds are atoms.
    """
    d, every = problem.d, np.arange(len(z))[:, None]
    atoms = np.isneginf(problem.log_end_density(basis, sets.thresholds[every, basis]))
    fixed = binding_priors(problem, np.where(atoms, basis, 2 * d))
    held = fixed.copy()
    for group in problem.joint_priors:
        held[:, group.sources] = fixed[:, group.sources].any(1, keepdims=True)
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
    """Return which coordinates have an end of their prior in `basis`, as (corners, d)."""
    # The rows' constraints all go to a spare last column, which is dropped.
    binds = np.zeros((len(basis), problem.d + 1), bool)
    source = problem.source[np.minimum(basis, len(problem.source) - 1)]
    np.put_along_axis(binds, np.minimum(source, problem.d), basis < 2 * problem.d, axis=1)
    return binds[:, :-1]


def weigh(problem: Problem, corners: Corners) -> None:
    """Set the corners' `log_density`, `end_terms` and `constraints`, in place."""
    d, z, basis = problem.d, corners.z, corners.basis
    x, every = z[:, :d], np.arange(len(z))[:, None]
    # A held focal set simply holds x or does not. Any other prior gives its chance of doing so.
    prior_constraints = np.hstack([x, -x])
    is_within = (prior_constraints >= corners.thresholds).reshape(-1, 2, d).all(1)
    if_held = np.where(is_within, 0.0, -np.inf)
    priors = np.where(corners.held, if_held, problem.log_terms(prior_constraints, problem.priors))
    precise = problem.log_precise(z)
    allowed = priors.sum(1) + precise > -np.inf

    # Each row gives its chance of allowing x. The model is run only where the priors allow.
    if allowed.all():
        terms, constraints = problem.log_chances(z, basis)
    else:
        terms, constraints = np.zeros((len(z), problem.size)), np.zeros(basis.shape)
        terms[allowed], constraints[allowed] = problem.log_chances(z[allowed], basis[allowed])

    # A source that binds gives its threshold's density in place of that chance, unless it is held.
    source, log_end_densities = problem.source[basis], problem.log_end_density(basis, constraints)
    terms[every, source] = _binding_terms(
        problem.counts[source], source, log_end_densities, terms[every, source]
    )
    sliding = binding_priors(problem, basis) & ~corners.held
    corners.end_terms = np.where(sliding, terms[:, :d], 0.0)
    terms[:, :d] = np.where(sliding, terms[:, :d], priors)
    total = terms.sum(1) + precise
    corners.constraints = constraints
    corners.log_density = np.where(allowed & (total > -np.inf), total, -np.inf)


def _binding_terms(counts: Array, source: Array, ends: Array, log_chances: Array) -> Array:
    """Return the log-term of the source of each binding constraint. All arrays are (corners, d).

    For a single reading that is `ends`, the log-density log f of its latent. A row may stand for m
    readings (`counts`), which all allow the point with the chance ``p^m`` (`log_chances`). Any one
    of them may bind while the rest lie within, which gives ``m f p^(m-1)``. If both of the row's
    constraints bind, it is ``m (m-1) f f' p^(m-2)``.
    """
    if (counts == 1).all():
        return ends
    same = source[:, :, None] == source[:, None]
    binding = same.sum(-1)
    within = np.where(counts > binding, log_chances * (1 - binding / counts), 0.0)
    ways = np.log(counts * np.where(binding > 1, counts - 1, 1))
    return np.where(counts > 1, np.where(same, ends[:, None], 0).sum(-1) + ways + within, ends)


def orient(problem: Problem, corners: Corners, carry: bool = False) -> Array | float:
    """Set the corners' `normals` and `log_det` in place, and return a term of the Metropolis ratio.

    Where the normals turn as the corner moves, a fixed direction soon leaves their cone, and the
    move is refused. With `carry` the direction turns too, keeping its coefficients in terms of the
    normals. It is uniform on the sphere, so the term is the log-Jacobian of that map of the sphere.
    Without `carry` the term is 0.
    """
    d = problem.d
    root = problem.gaussian.root[:d, :d]
    gradients = problem.gradients(corners.z, corners.basis, corners.constraints)
    normals = (gradients @ root).transpose(0, 2, 1)
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    units = np.nan_to_num(normals / lengths)
    log_det_units = np.linalg.slogdet(units)[1]
    # Dependent normals make no corner. They are replaced only so that the solves cannot fail.
    units[~np.isfinite(log_det_units)] = np.eye(d)
    log_jacobian = 0.0
    if carry:
        turned = (units @ np.linalg.solve(corners.normals, corners.direction[..., None]))[..., 0]
        stretch = np.linalg.norm(turned, axis=1) / np.linalg.norm(corners.direction, axis=1)
        log_jacobian = log_det_units - np.linalg.slogdet(corners.normals)[1] - d * np.log(stretch)
        corners.direction = turned
    # The direction is in the cone if it is a combination of the normals with no negative weight.
    is_lowest = (np.linalg.solve(units, corners.direction[..., None]) >= 0).all((1, 2))
    log_det = log_det_units + np.log(lengths).sum((1, 2))
    corners.normals = units
    corners.log_det = np.where(is_lowest & np.isfinite(log_det), log_det, -np.inf)
    return log_jacobian


def refresh(
    problem: Problem, corners: Corners, old: Sets, atoms: Array, rng: np.random.Generator
) -> Sets:
    """Return whole sets that have these corners, by drawing the sources that do not bind.

    Those are drawn given that they allow the corner. This is an exact Gibbs step, because the
    corner stays lowest just when they all do. `old` has the sets from before the moves. `atoms`,
    (corners, d), marks the entries of the basis that still bind at the same atom as they did there.
    """
    d, basis, constraints = problem.d, corners.basis, problem.constraints(corners.z)
    sets = problem.draw_holding(corners.z, constraints, rng)

    # That drew the binding sources too. Put each of those right: its binding threshold is the
    # constraint's value, and the other end of its latent interval follows from the law.
    groups = problem.group[basis]
    for number in set(groups.ravel().tolist()):
        group = problem.groups[number]
        point, place = np.nonzero(groups == number)
        column = basis[point, place]
        upper, value = problem.is_upper[column], constraints[point, column]
        low_offset = d if number < len(problem.priors) else group.low.start - group.high.start
        high_column = column - low_offset * upper
        least, greatest = group.law.given_end(np.where(upper, -value, value), upper)
        if isinstance(group.law, CountedLaw):
            low_value, high_value = (
                -constraints[point, high_column + low_offset],
                constraints[point, high_column],
            )
            rest = group.law.but_one(high_column - group.high.start).draw_given_meets(
                low_value, high_value, rng
            )
            is_counted = problem.counts[problem.source[column]] > 1
            # Of a row with a count, a constraint that binds keeps its value. The other's threshold
            # is the extreme of the remaining readings.
            binds = [
                (basis[point] == end_column[:, None]).any(1)
                for end_column in (high_column, high_column + low_offset)
            ]
            least = np.where(is_counted, np.where(binds[0], high_value, rest[0]), least)
            greatest = np.where(is_counted, np.where(binds[1], low_value, rest[1]), greatest)
        # Noise that binds at an atom has not moved, and keeps the interval that it had.
        stays = atoms[point, place] & (column >= 2 * d)
        sets.thresholds[point, high_column] = np.where(
            stays, old.thresholds[point, high_column], least
        )
        sets.thresholds[point, high_column + low_offset] = np.where(
            stays, old.thresholds[point, high_column + low_offset], -greatest
        )

    # The held focal sets were conditioned on, so they are kept too.
    np.copyto(sets.thresholds[:, : 2 * d], corners.thresholds, where=np.tile(corners.held, 2))
    np.copyto(sets.parts[:, :d], corners.parts, where=corners.held)
    return sets
