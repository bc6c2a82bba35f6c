"""The pieces of the drawn sets, as the places where the held variables may lie.

A *point* x lists the set-valued coordinates, and then those precise ones that the event reads.
Equal boxes count once, so interval priors are a single piece however many sets were drawn.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.extremes import SIGNS
from pymc_randset.geometry.ranges import ranges
from pymc_randset.geometry.regions import Regions
from pymc_randset.geometry.target import Target
from pymc_randset.numerics.arrays import distinct
from pymc_randset.rare.margin import UNDEFINED

#: The pieces share this many probes, but each gets at least so many.
_PROBES, _FEWEST_PROBES = 2048, 6
#: Of each piece's known members, at most this many join them.
_MEMBERS = 24
#: A proof only guides the search here, so it gets this share of its usual budget.
_EFFORT = 0.03
#: The neighbours of a point lie this share of the box away.
_STEP = 0.03


class Pieces:
    """Batches of regions. `owner` gives the set of each, and `is_read` the columns that matter."""

    def __init__(self, batches: Sequence[Regions], owner: Array, is_read: Array) -> None:
        self._given = batches, owner, is_read
        self.owner, self.d = owner, batches[0].lower.shape[1]
        lower, upper = (
            np.vstack([np.hstack([getattr(own, end), own.held]) for own in batches])
            for end in ("lower", "upper")
        )
        #: For each piece as it was given, its number among the distinct ones.
        self.back = np.arange(len(owner))
        if all(own.are_boxes for own in batches):
            upper = np.where(is_read, upper, lower)
            first, self.back = distinct(np.hstack([lower[:, is_read], upper[:, is_read]]) + 0.0)
            lower, upper, d = lower[first], upper[first], self.d
            boxes = Regions.boxes(lower[:, :d], upper[:, :d], lower[:, d:])
            batches = [replace(boxes, inside=batches[0].inside)]
        self._batches = list(batches)
        #: Those of the model, if it is run to test whether a point is a member.
        self.traits = batches[0].traits
        self._starts = np.cumsum([0, *map(len, batches)])
        self.has_size = bool((upper > lower)[:, is_read].any())
        #: The columns that the event reads, and that are not the same everywhere.
        self.varying = np.flatnonzero(is_read & (upper.max(0) > lower.min(0)))
        pool, piece = self._pool() if self.has_size else (lower, np.arange(len(self)))
        #: Points all over the pieces, and the piece of each.
        self.pool: Array = self._inside(pool)
        self.pool_piece: Array = piece

    def __len__(self) -> int:
        return int(self._starts[-1])

    def with_edges(self, is_defined: Callable[[Array], bool]) -> "Pieces":
        """Return the pieces out to those edges of the priors at which some points are defined.

        A margin in the logarithm or a root of a parameter still changes over the last digits.
        """
        batches, owner, is_read = self._given
        inside = batches[0].inside.copy()
        corners = np.vstack([ends for own in batches for ends in (own.lower, own.upper)])
        edges = np.array([corners.min(0), corners.max(0)])
        for side, k in np.argwhere((SIGNS[:, None] * (inside - edges) > 0) & is_read[: self.d]):
            x = self.pool[np.argsort(SIGNS[side] * self.pool[:, k], kind="stable")[:_MEMBERS]]
            x[:, k] = edges[side, k]
            inside[side, k] = edges[side, k] if is_defined(x) else inside[side, k]
        return Pieces([replace(own, inside=inside) for own in batches], owner, is_read)

    def neighbours(self, x: Array, piece: int) -> Array:
        """Return a point on each side of `x`, along every axis in which it is inside a box."""
        if not self._batches[0].are_boxes or len(self._batches) > 1:
            return np.empty((0, len(x)))
        lower, upper = self._batches[0].lower[piece], self._batches[0].upper[piece]
        steps = _STEP * (upper - lower)
        is_inside = (x[: self.d] > lower + steps) & (x[: self.d] < upper - steps)
        is_inside &= np.isin(np.arange(self.d), self.varying)
        moves = (np.eye(self.d, len(x)) * steps[:, None])[is_inside]
        return x + np.vstack([moves, -moves])

    def _inside(self, x: Array) -> Array:
        """Move points off the very edge of a prior, where the model may be undefined."""
        x[..., : self.d] = np.clip(x[..., : self.d], *self._batches[0].inside)
        return x

    def _pool(self) -> tuple[Array, Array]:
        points, pieces = [], []
        for start, own in zip(self._starts, self._batches, strict=False):
            every = np.arange(len(own))
            members = own.points[:, :: -(-own.points.shape[1] // _MEMBERS)]
            probes = own.probes(every, max(_PROBES // len(self), _FEWEST_PROBES))
            if own.are_boxes:
                # Extremes lie at corners as often as not, and probes never do.
                lower, upper = own.lower[:, None], own.upper[:, None]
                corners = np.where(probes > lower / 2 + upper / 2, upper, lower)
                members = np.hstack([members, corners])
            x = np.hstack([members, probes])
            piece = every.repeat(x.shape[1])
            points.append(own.rows(piece, x.reshape(len(piece), -1)))
            pieces.append(start + piece)
        x, piece = np.vstack(points), np.hstack(pieces)
        first = distinct(np.column_stack([x, piece]))[0]
        return x[first], piece[first]

    def extremes(
        self, target: Target, piece: Array, more: Array | None = None, guide: Target | None = None
    ) -> Array:
        """Return the points at which a target is least and greatest: (pieces, 2, columns).

        The target's rows may end in `more` columns, which are given for each of the pieces. The
        extremes of each value of a `guide` are tried too.
        """
        if not self.has_size:
            return self.pool[piece, None].repeat(2, axis=1)
        more = np.empty((len(piece), 0)) if more is None else more
        target, *guides = (
            replace(own, function=partial(_defined, own.function)) for own in (target, guide) if own
        )
        found = np.empty((len(piece), 2, self.pool.shape[1]))
        for start, batch in zip(self._starts, self._batches, strict=False):
            if len(at := np.flatnonzero((piece >= start) & (piece < start + len(batch)))):
                own = batch.select(piece[at] - start)
                own = replace(own, held=np.hstack([own.held, more[at]]))
                where = np.hstack([ranges(t, own, effort=_EFFORT).where for t in (target, *guides)])
                where = self._inside(where)
                entry = np.arange(len(at)).repeat(where.shape[1])
                rows = own.rows(entry, where.reshape(len(entry), -1))
                values = target.at_points(rows).reshape(len(at), -1)
                best = np.column_stack([values.argmin(1), values.argmax(1)])
                rows = rows.reshape(len(at), where.shape[1], -1)[..., : found.shape[-1]]
                found[at] = np.take_along_axis(rows, best[..., None], axis=1)
        return found


def _defined(function: Callable[[Array], Array], rows: Array) -> Array:
    """Return a function's values, with NaN as very high, since an undefined margin is failure."""
    values = function(rows)
    return np.where(np.isnan(values), UNDEFINED, values)
