"""The peaks of the likelihood within each particle's focal set."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry import pieces
from pymc_randset.geometry.level_sets.likelihood import Iterates, LogLikelihood, squared
from pymc_randset.geometry.level_sets.maximise import finish, maximise
from pymc_randset.numerics.arrays import LARGE_CHUNK, Batch, chunks, distinct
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
    thresholds: Array
    parts: Array

    @property
    def sets(self) -> Sets:
        return Sets(self.z, self.thresholds, self.thresholds, self.parts)


class LocalMaxima(NamedTuple):
    iterates: Iterates
    #: For each hill: its particle, and its box, which is one combination of the unions' parts.
    owner: Array
    box: Array


@dataclass(frozen=True)
class ProfileLikelihood:
    problem: Problem
    likelihood: LogLikelihood
    pilot: Array
    #: Every box is climbed from these points too, besides its particle's own.
    extra_starts: Array
    #: How far below the top the levels that matter go.
    deepest: float = _DEEPEST

    def particles(self, z: Array, rng: np.random.Generator) -> Particles:
        """Draw focal sets given that they hold these points. Their tops are still to be found."""
        problem, d = self.problem, self.problem.d
        z = problem.nearest_allowed(z, rng).copy()
        sets = problem.draw(z, np.hstack([z[:, :d], -z[:, :d]]), rng, problem.priors)
        precision = np.tile(self.likelihood.typical, (len(z), 1, 1))
        heights = np.full(len(z), -np.inf)
        return Particles(z, heights, precision, sets.thresholds, sets.parts)

    def maximise(
        self, particles: Particles, warm: bool, starts: Array | None = None
    ) -> LocalMaxima:
        """Return every peak that matters, and move each particle to its highest, in place.

        Each may bring more `starts` of its own. One with no possible point gets the height -inf.
        """
        problem, d = self.problem, self.problem.d
        boxes, owner = pieces.all_parts(problem, particles.sets)
        lower, upper = problem.order.tightened(*problem.box(boxes.thresholds))
        key = [lower, upper, boxes.z[:, d:]] + ([] if starts is None else [1.0 * owner[:, None]])
        first, back = distinct(np.hstack(key))
        x = np.hstack([boxes.z[first, None, :d], np.tile(self.extra_starts, (len(first), 1, 1))])
        x = x if starts is None else np.hstack([x, starts[owner[first]]])
        tries = x.shape[1]
        box = first.repeat(tries)
        iterates = Iterates(
            boxes.z[box, d:],
            lower[box],
            upper[box],
            x.reshape(-1, d),
            np.full(len(box), -np.inf),
            np.zeros((len(box), d)),
            particles.precision[owner[box]],
            np.zeros(len(box), bool),
        )
        self._place(iterates, np.arange(len(box)) % tries == 0)
        maximise(self.likelihood, iterates, warm and tries == 1)

        def heights() -> tuple[Array, Array]:
            """Return each box's heights, and each particle's top."""
            table, top = iterates.height.reshape(-1, tries)[back], np.full(len(particles), -np.inf)
            np.maximum.at(top, owner, table.max(1))
            return table, top

        table, top = heights()
        place = back[:, None] * tries + np.arange(tries)
        hopeful = np.unique(place[table > top[owner, None] - self.deepest - _HOPELESS])
        if len(stalled := hopeful[~iterates.settled[hopeful]]):
            own = iterates[stalled]
            finish(self.likelihood, own)
            iterates[stalled] = own
            table, top = heights()
        matters = table > top[owner, None] - self.deepest - _LOW
        box, column = np.nonzero(matters & _are_new(iterates, tries)[back])
        found = LocalMaxima(iterates[place[box, column]], owner[box], box)
        highest = np.flatnonzero(found.iterates.height == top[found.owner])
        particles.height[:] = top
        particles.z[found.owner[highest], :d] = found.iterates.x[highest]
        particles.precision[found.owner[highest]] = found.iterates.precision[highest]
        return found

    def _place(self, iterates: Iterates, rescued: Array) -> None:
        """Put the starts within their boxes and find their heights, in place."""
        likelihood = self.likelihood
        iterates.x = likelihood.within(iterates, iterates.x)
        possible = (iterates.lower <= iterates.upper).all(1)
        iterates.height[possible] = likelihood.at(iterates.held[possible], iterates.x[possible])
        if len(at := np.flatnonzero(possible & rescued & np.isneginf(iterates.height))):
            others = self.pilot[:: max(1, len(self.pilot) // _RESCUES), : self.problem.d]
            x = likelihood.within(iterates[at], others[None])
            heights = likelihood.at(iterates.held[at], x)
            iterates.x[at], iterates.height[at] = (
                x[np.arange(len(at)), heights.argmax(1)],
                heights.max(1),
            )


def _are_new(iterates: Iterates, tries: int) -> Array:
    """Return, for (boxes, tries), which climbs ended at no higher one's peak."""
    d = iterates.x.shape[1]
    x, heights = iterates.x.reshape(-1, tries, d), iterates.height.reshape(-1, tries)
    precision = iterates.precision.reshape(-1, tries, d, d)
    rank = np.argsort(np.argsort(-heights, axis=1, kind="stable"), axis=1)
    new = np.empty(heights.shape, bool)
    for part in chunks(len(x), tries * tries * d, LARGE_CHUNK):
        same = squared(precision[part], x[part, None] - x[part, :, None]) < _SAME**2
        new[part] = ~(same & (rank[part, :, None] < rank[part, None])).any(1)
    return new
