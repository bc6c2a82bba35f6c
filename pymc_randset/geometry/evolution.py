"""Seek the best of very many local optima, by an evolutionary search over directions.

A sum of hinges or of absolute values has a local maximum for each choice of the terms that are
active. In more than a few dimensions those are far too many for a multistart search, and many are
equally high, so its starts agree on a wrong one. But each lies at the piece's support point along
its own gradient, and better ones are near in that gradient: they switch on one more term, or join
the terms of two others. So we breed gradients (a memetic algorithm; Moscato 1989). Each child leads
to its support point, takes one conditional gradient step from there, and is judged by its value.

The sets of one result are alike, so directions that did well on a few serve the others as parents.
"""

from typing import NamedTuple

import numpy as np

from pymc_randset.common import TINY, Array
from pymc_randset.geometry.extremes import Extremes
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks

#: Each generation breeds this many children from this many parents, which are the best so far.
_CHILDREN = 24
_PARENTS = 5
#: Parents must differ by this share of the range, so that one optimum cannot take every place.
_DIFFERENT = 1e-4
#: A mutation adds noise of up to the parent's own size, and down to this many decades less.
_DECADES = 0.7


class Lineage(NamedTuple):
    """For each end, its best directions so far and the signed values that they led to."""

    #: (ends, parents, d), in units, and (ends, parents), with the best first.
    directions: Array
    values: Array


def first_directions(extremes: Extremes, count: int, rng: np.random.Generator) -> Array:
    """Return `_CHILDREN` directions for each of `count` ends, with no parents to go by.

    The first two move all coordinates together. The others move a random share of them, each with
    the same sign or with its own.
    """
    shape = count, _CHILDREN, extremes.where.shape[1]
    shares, rising = rng.random((2, *shape[:2], 1))
    signs = np.where(rng.random(shape) < np.round(2 * rising) / 2, -1.0, 1.0)
    directions = signs * (rng.random(shape) < shares)
    directions[:, :2] = [[1.0], [-1.0]]
    return directions


def evolved(
    extremes: Extremes, end: Array, first: Array, generations: int, rng: np.random.Generator
) -> Lineage:
    """Breed directions for some ends from the `first`, (ends, directions, d), and their own best.

    Every point that is met is offered to `extremes`.
    """
    own = _gradients(extremes, end, extremes.where[end, None])
    lineage = _fittest(extremes, end, _judged(extremes, end, np.hstack([own, first])))
    for _ in range(generations):
        children = _judged(extremes, end, _children(lineage.directions, rng))
        lineage = _fittest(
            extremes, end, Lineage(*map(np.hstack, zip(lineage, children, strict=True)))
        )
    return lineage


def _children(parents: Array, rng: np.random.Generator) -> Array:
    """Return children of four kinds: sums and splices of two parents, and two mutations of one."""
    count, _, d = parents.shape
    shape, every = (count, _CHILDREN // 4, d), np.arange(count)[:, None]

    def parent() -> Array:
        # The lesser of two ranks, which favours the fitter parents.
        return parents[every, rng.integers(parents.shape[1], size=(2, *shape[:2])).min(0)]

    # The coordinates of a chain or a mesh have neighbours, so a splice takes one stretch of them.
    start, stop = np.sort(rng.integers(d + 1, size=(2, *shape[:2], 1)), axis=0)
    is_inside = (start <= np.arange(d)) & (np.arange(d) < stop)
    spliced = np.where(is_inside, parent() * rng.choice([-1, 1], (*shape[:2], 1)), parent())
    is_changed = np.arange(d) == rng.integers(d, size=(*shape[:2], 1))
    switched = np.where(is_changed, rng.choice([-1.0, 1.0], shape), parent())
    noise = rng.standard_normal(shape) * 10 ** rng.uniform(-_DECADES, 0, (*shape[:2], 1))
    return np.hstack([parent() + parent(), spliced, switched, parent() + noise])


def _fittest(extremes: Extremes, end: Array, lineage: Lineage) -> Lineage:
    """Return each end's best directions that lead to distinct values."""
    every, order = np.arange(len(end))[:, None], np.argsort(lineage.values, axis=1, kind="stable")
    steps = np.diff(lineage.values[every, order], axis=1, prepend=-np.inf)
    repeats = ~(steps > _DIFFERENT * extremes.spans[end, None])
    kept = order[every, np.argsort(repeats, axis=1, kind="stable")[:, :_PARENTS]]
    return Lineage(lineage.directions[every, kept], lineage.values[every, kept])


def _judged(extremes: Extremes, end: Array, directions: Array) -> Lineage:
    """Follow each direction to its support point, and on along the gradient there if that gains."""
    parts = []
    width = directions[0].size * (directions.shape[2] + extremes.regions.offsets.shape[1])
    for part in chunks(len(end), width, LARGE_CHUNK):
        x, values = _supported(extremes, end[part], directions[part])
        gradients = _gradients(extremes, end[part], x)
        further = _supported(extremes, end[part], gradients)[1]
        better = np.where((further <= values)[..., None], gradients, directions[part])
        parts.append(
            (better / np.abs(better).max(-1, keepdims=True).clip(TINY), np.fmin(further, values))
        )
    return Lineage(*map(np.concatenate, zip(*parts, strict=True)))


def _supported(extremes: Extremes, end: Array, directions: Array) -> tuple[Array, Array]:
    """Return the members that lie lowest along some directions, and the signed values there."""
    regions, piece = extremes.regions, extremes.piece(end)
    count, d = directions.shape[1:]
    known = extremes.where[end].repeat(count, axis=0)
    x = regions.lowest(piece, directions).reshape(-1, d)
    x = np.where(np.isnan(x), known, x)
    if not regions.are_level_sets:
        # The corner of a curved piece's facets may lie outside it.
        x = regions.entered(piece.repeat(count), x, known)
    values = extremes.values(end, x.reshape(directions.shape))
    extremes.offer(end.repeat(count), x, values.ravel())
    return x.reshape(directions.shape), values


def _gradients(extremes: Extremes, end: Array, x: Array) -> Array:
    """Return each end's signed gradient at its points `x`, (ends, points, d), in units."""
    gradients = extremes.plane(end.repeat(x.shape[1]), x.reshape(-1, x.shape[2]), exact=False)[1]
    return np.nan_to_num(gradients, posinf=0, neginf=0).reshape(x.shape)
