"""The peaks of the likelihood within each particle's focal set."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_randset.arrays import LARGE_CHUNK, Batch, chunks, distinct
from pymc_randset.common import Array
from pymc_randset.geometry import pieces
from pymc_randset.geometry.rounds.climb import climb, finish
from pymc_randset.geometry.rounds.surface import Hills, Surface, squared
from pymc_randset.sources.problem import Problem, Sets

#: One set in 3,000 has its level this many logs below the top.
_DEEPEST = 8.0
#: A peak this many logs lower still is left out, and a climb that stalled the second number lower
#: is not carried on.
_LOW = 4.0
_HOPELESS = 22.0
#: Climbs that end within this many deviations have found one peak.
_SAME = 0.2
#: A start that the likelihood rules out is replaced by the best of this many cloud points.
_RESCUES = 16


@dataclass
class Particles(Batch):
    #: The highest point of the focal set, then θ; there the log-likelihood and its curvature.
    z: Array
    height: Array
    precision: Array
    #: The priors' levels and parts, as in `Sets`. Of a union they give one part.
    levels: Array
    parts: Array

    @property
    def sets(self) -> Sets:
        return Sets(self.z, self.levels, self.levels, self.parts)


class Summits(NamedTuple):
    hills: Hills
    #: For each hill: its particle, and its box, which is one combination of the unions' parts.
    owner: Array
    box: Array


@dataclass(frozen=True)
class Landscape:
    problem: Problem
    surface: Surface
    cloud: Array
    #: Every box is climbed from these points too, besides its particle's own.
    branches: Array
    #: How far below the top the levels that matter go.
    deepest: float = _DEEPEST

    def particles(self, z: Array, rng: np.random.Generator) -> Particles:
        """Draw focal sets given that they hold these points. Their tops are still to be found."""
        problem, d = self.problem, self.problem.d
        z = problem.nearest_allowed(z, rng).copy()
        sets = problem.draw(z, np.hstack([z[:, :d], -z[:, :d]]), rng, problem.priors)
        precision = np.tile(self.surface.typical, (len(z), 1, 1))
        heights = np.full(len(z), -np.inf)
        return Particles(z, heights, precision, sets.levels, sets.parts)

    def summits(self, particles: Particles, warm: bool, starts: Array | None = None) -> Summits:
        """Return every peak that matters, and move each particle to its highest, in place.

        Each may bring more `starts` of its own. One with no possible point gets the height -inf.
        """
        problem, d = self.problem, self.problem.d
        boxes, owner = pieces.all_parts(problem, particles.sets)
        lower, upper = problem.order.tightened(*problem.box(boxes.levels))
        key = [lower, upper, boxes.z[:, d:]] + ([] if starts is None else [1.0 * owner[:, None]])
        first, back = distinct(np.hstack(key))
        x = np.hstack([boxes.z[first, None, :d], np.tile(self.branches, (len(first), 1, 1))])
        x = x if starts is None else np.hstack([x, starts[owner[first]]])
        tries = x.shape[1]
        box = first.repeat(tries)
        hills = Hills(
            boxes.z[box, d:],
            lower[box],
            upper[box],
            x.reshape(-1, d),
            np.full(len(box), -np.inf),
            np.zeros((len(box), d)),
            particles.precision[owner[box]],
            np.zeros(len(box), bool),
        )
        self._place(hills, np.arange(len(box)) % tries == 0)
        climb(self.surface, hills, warm and tries == 1)

        def heights() -> tuple[Array, Array]:
            """Return each box's heights, and each particle's top."""
            table, top = hills.height.reshape(-1, tries)[back], np.full(len(particles), -np.inf)
            np.maximum.at(top, owner, table.max(1))
            return table, top

        table, top = heights()
        place = back[:, None] * tries + np.arange(tries)
        hopeful = np.unique(place[table > top[owner, None] - self.deepest - _HOPELESS])
        if len(stalled := hopeful[~hills.settled[hopeful]]):
            own = hills[stalled]
            finish(self.surface, own)
            hills[stalled] = own
            table, top = heights()
        matters = table > top[owner, None] - self.deepest - _LOW
        box, column = np.nonzero(matters & _are_new(hills, tries)[back])
        found = Summits(hills[place[box, column]], owner[box], box)
        highest = np.flatnonzero(found.hills.height == top[found.owner])
        particles.height[:] = top
        particles.z[found.owner[highest], :d] = found.hills.x[highest]
        particles.precision[found.owner[highest]] = found.hills.precision[highest]
        return found

    def _place(self, hills: Hills, rescued: Array) -> None:
        """Put the starts within their boxes and find their heights, in place."""
        surface = self.surface
        hills.x = surface.within(hills, hills.x)
        possible = (hills.lower <= hills.upper).all(1)
        hills.height[possible] = surface.at(hills.held[possible], hills.x[possible])
        if len(at := np.flatnonzero(possible & rescued & np.isneginf(hills.height))):
            others = self.cloud[:: max(1, len(self.cloud) // _RESCUES), : self.problem.d]
            x = surface.within(hills[at], others[None])
            heights = surface.at(hills.held[at], x)
            hills.x[at], hills.height[at] = x[np.arange(len(at)), heights.argmax(1)], heights.max(1)


def _are_new(hills: Hills, tries: int) -> Array:
    """Return, for (boxes, tries), which climbs ended at no higher one's peak."""
    d = hills.x.shape[1]
    x, heights = hills.x.reshape(-1, tries, d), hills.height.reshape(-1, tries)
    precision = hills.precision.reshape(-1, tries, d, d)
    rank = np.argsort(np.argsort(-heights, axis=1, kind="stable"), axis=1)
    new = np.empty(heights.shape, bool)
    for part in chunks(len(x), tries * tries * d, LARGE_CHUNK):
        same = squared(precision[part], x[part, None] - x[part, :, None]) < _SAME**2
        new[part] = ~(same & (rank[part, :, None] < rank[part, None])).any(1)
    return new
