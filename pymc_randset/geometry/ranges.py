"""The range of functions over drawn sets, also where an extreme lies inside a set."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_randset.arrays import chunks
from pymc_randset.common import Array
from pymc_randset.geometry.descent import Descent
from pymc_randset.geometry.linear import linear_step
from pymc_randset.geometry.outline import Outline
from pymc_randset.sources.problem import Problem, with_x

#: Up to this many values get a search each, and are stored with the members.
FEW = 32
_SIGNS = np.array([1.0, -1.0])


@dataclass(frozen=True)
class Outputs:
    """Functions of the set-valued coordinates."""

    #: ``(points, extra normal draws)`` to (points, values).
    function: Callable[[Array, Array], Array]
    #: For each value, whether it is affine in x.
    affine: Array
    #: How many of the leading values are stored with the members.
    stored: int
    #: How many standard normal draws each set needs, for predicted noise.
    noise: int = 0


@dataclass
class Ranges:
    #: (pieces, values, 2)
    bounds: Array
    #: (pieces, stored values, 2, d): where the stored values are least and greatest.
    where: Array
    #: (pieces, places, stored values): their values at the outline's points.
    at_points: Array
    #: (pieces, values): whether the extremes may have been missed.
    doubtful: Array


class Search:
    """The search for extremes of some outputs over a batch of pieces."""

    def __init__(self, problem: Problem, outputs: Outputs, shape: Outline, noise: Array) -> None:
        self.problem, self.outputs, self.shape, self.noise = problem, outputs, shape, noise
        self.near, self.lower, self.upper = shape.near, shape.points.min(1), shape.points.max(1)

    def values(self, piece: Array, x: Array, element: Array | None = None) -> Array:
        """Evaluate all the values, or one `element`, at one point for each entry of `piece`."""
        width = len(self.outputs.affine)
        out = np.empty((len(piece), width if element is None else 1))
        for part in chunks(len(piece), width):
            z = self.problem.within_hull(with_x(self.near.z[piece[part]], x[part]))
            found = self.outputs.function(z, self.noise[piece[part]])
            out[part] = (
                found if element is None else np.take_along_axis(found, element[part, None], 1)
            )
        return out

    def on_grid(self, piece: Array, x: Array, element: Array | None = None) -> Array:
        """Evaluate at (entries, places, d)."""
        entry = np.repeat(np.arange(len(piece)), x.shape[1])
        return self.values(
            piece[entry], x.reshape(len(entry), -1), None if element is None else element[entry]
        ).reshape(*x.shape[:2], -1)

    def members_or(self, piece: Array, x: Array, fallback: Array) -> Array:
        """Replace those of the points (entries, places, d) that are not in their pieces."""
        if not self.near.columns.size:
            return x
        entry = np.repeat(piece, x.shape[1])
        z, inside = (
            with_x(self.near.z[entry], x.reshape(len(entry), -1)),
            np.empty(len(entry), bool),
        )
        for part in chunks(len(entry), self.near.columns.shape[1]):
            inside[part] = (
                self.problem.sides(z[part], self.near.columns[entry[part]])
                >= self.near.levels[entry[part]]
            ).all(1)
        return np.where(inside.reshape(*x.shape[:2], 1), x, fallback[:, None])

    def probes(self, piece: Array, count: int, rng: np.random.Generator) -> Array:
        """Return random members: mixtures of the outline's points, and points of its box."""
        points, every = self.shape.points[piece], np.arange(len(piece))[:, None]
        mixed = count if self.near.columns.size and self.problem.d > 3 else count // 2
        picks = points[
            every[..., None],
            (rng.random((mixed, 3)) * self.shape.valid[piece].sum(1)[:, None, None]).astype(int),
        ]
        inside = (picks * rng.dirichlet(np.full(3, 0.7), mixed)[..., None]).sum(2)
        # One stratum each along every axis, so that no stretch of a coordinate goes unseen.
        strata = rng.permuted(np.tile(np.arange(count - mixed), (self.problem.d, 1)), axis=1).T
        spread = (
            self.lower[piece, None]
            + (strata + rng.random(strata.shape))
            / max(len(strata), 1)
            * (self.upper - self.lower)[piece, None]
        )
        x = np.clip(
            np.concatenate([inside, spread], axis=1),
            self.lower[piece, None],
            self.upper[piece, None],
        )
        return self.members_or(piece, x, points[:, 0])

    def sweep(
        self, piece: Array, element: Array, sign: Array, x: Array, rng: np.random.Generator
    ) -> Array:
        """Try values right across each coordinate in turn; a local search cannot cross a ridge."""
        every = np.arange(len(piece))
        for k in rng.permutation(np.flatnonzero(~self.problem.frozen)):
            shares = np.append([0.0, 1.0], (np.arange(9) + rng.random()) / 9)
            line = np.repeat(x[:, None], 1 + len(shares), axis=1)
            line[:, 1:, k] = (
                self.lower[piece, k, None] * (1 - shares) + self.upper[piece, k, None] * shares
            )
            line = self.members_or(piece, line, x)
            x = line[every, (sign[:, None] * self.on_grid(piece, line, element)[..., 0]).argmin(1)]
        return x

    def refine(
        self, piece: Array, element: Array, sign: Array, x: Array, span: Array, cautious: bool
    ) -> tuple[Array, Array, Array]:
        """Descend from `x`; return the points, their signed values, and whether each settled."""

        def objective(z: Array, at: Array) -> tuple[Array, Array]:
            def signed(points: Array, which: Array) -> Array:
                entry = at[which]
                return (
                    self.values(piece[entry], points[:, : x.shape[1]], element[entry])
                    * (sign / span)[entry, None]
                )

            value = signed(z, np.arange(len(at)))
            return value[:, 0], self.problem.differences(signed, z, value, self.problem.steps / 20)[
                :, 0
            ]

        limit = (
            np.maximum(0.04 * (self.upper - self.lower)[piece] / self.problem.scale, 1e-12)
            if cautious
            else None
        )
        found = Descent(self.problem, self.near, piece, x, objective, limit).run()
        return found.x, sign * self.values(piece, found.x, element)[:, 0], found.settled


def ranges(
    problem: Problem, outputs: Outputs, shape: Outline, noise: Array, rng: np.random.Generator
) -> Ranges:
    search, (count, _, d) = Search(problem, outputs, shape, noise), shape.points.shape
    every, width = np.arange(count), len(outputs.affine)
    piece, place = np.nonzero(shape.valid)
    found = search.values(piece, shape.points[piece, place])
    points, values = shape.points, np.repeat(found[place == 0, None], shape.points.shape[1], axis=1)
    values[piece, place] = found
    at_points = values[..., : outputs.stored]
    has_size = shape.valid[:, 1:].any(1)[:, None]
    straight = outputs.affine & shape.flat[:, None] & (problem.affine or d <= 2)
    if not straight.all():
        probes = search.probes(every, 6 if problem.rows else 24, rng)
        points, values = (
            np.concatenate([points, probes], axis=1),
            np.concatenate([values, search.on_grid(every, probes)], axis=1),
        )
    # Everything below minimises: the greatest value is the least of its negative.
    best = np.stack([values.argmin(1), values.argmax(1)], axis=-1)
    least = np.stack([values.min(1), -values.max(1)], axis=-1)
    where = points[every[:, None, None], best]
    doubtful = np.zeros((count, width), bool)
    if d <= 2 and straight.all():
        return Ranges(least * _SIGNS, where[:, : outputs.stored], at_points, doubtful)

    origin = points[:, -1]
    slopes = problem.differences(
        lambda z, which: search.values(which, z[:, :d]), with_x(shape.near.z, origin), values[:, -1]
    )
    bend = np.abs(
        values
        - values[:, -1:]
        - ((points - origin[:, None]) / problem.scale) @ slopes.transpose(0, 2, 1)
    ).max(1)
    span = -least.sum(-1)
    # With many values a search for each is too dear, so the nearly straight ones are widened
    # by what they bend instead.
    linear = straight | (
        (bend <= 0.02 * span)
        & (shape.flat[:, None] | (d <= 2))
        & (np.arange(width) >= outputs.stored)
        & (width > FEW)
    )
    if d > 2 and linear.any():
        ends = linear_step(problem, shape.near, np.concatenate([slopes, -slopes], axis=1))
        x = ends.x.reshape(count, 2, width, d).transpose(0, 2, 1, 3)
        change = (((x - origin[:, None, None]) / problem.scale) * slopes[:, :, None]).sum(-1)
        guess = (
            _SIGNS * (values[:, -1, :, None] + change) - np.where(straight, 0.0, bend)[..., None]
        )
        better = (linear & has_size & ends.member.all(1)[:, None])[..., None] & (guess < least)
        least, where = np.where(better, guess, least), np.where(better[..., None], x, where)

    best_so_far = Ranges(least, where, at_points, doubtful)
    curved = ~linear & has_size & np.isfinite(span)
    rough = (bend > 0.1 * span) | (span == 0)
    for cautious in (False, True):
        _improve(search, best_so_far, curved & (rough == cautious), span, cautious, rng)
    if d > 3:
        # A plateau gives a search no lead, and there are too many corners to try them all.
        doubtful |= curved & ~outputs.affine & (least.sum(-1) == 0)
    return Ranges(least * _SIGNS, where[:, : outputs.stored], at_points, doubtful)


def _improve(
    search: Search,
    found: Ranges,
    which: Array,
    span: Array,
    cautious: bool,
    rng: np.random.Generator,
) -> None:
    """Search on from the best points so far; `found.bounds` holds signed least values."""
    least, where = found.bounds, found.where
    todo = np.argwhere(np.repeat(which[..., None], 2, axis=-1))
    for part in chunks(len(todo), (search.near.columns.shape[1] + 16) * search.problem.d, 2**21):
        at = piece, element, side = tuple(todo[part].T)
        sign, starts, size = _SIGNS[side], [where[at]], span[piece, element]
        if cautious:
            # Two independent searches that disagree show that a third might find more.
            starts.append(_best_probe(search, piece, element, sign, rng))
            starts = [search.sweep(piece, element, sign, start, rng) for start in starts]
        unit = np.where(size > 0, size, 1.0)
        results = [search.refine(piece, element, sign, x, unit, cautious) for x in starts]
        points, values, settled = map(np.array, zip(*results, strict=True))
        for x, value in zip(points, values, strict=True):
            where[at] = np.where((value < least[at])[:, None], x, where[at])
            least[at] = np.fmin(value, least[at])
        short = values > least[at] + 0.01 * (size + span.mean(0)[element])
        # A search that never left the opposite plateau of an indicator says nothing.
        short &= values != -least[piece, element, 1 - side]
        np.logical_or.at(
            found.doubtful, (piece, element), ~settled.any(0) | (settled & short).any(0)
        )


def _best_probe(
    search: Search, piece: Array, element: Array, sign: Array, rng: np.random.Generator
) -> Array:
    distinct, entry = np.unique(piece, return_inverse=True)
    probes = search.probes(distinct, 48, rng)
    return probes[
        entry, (sign[:, None] * search.on_grid(distinct, probes)[entry, :, element]).argmin(1)
    ]
