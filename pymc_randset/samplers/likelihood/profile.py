"""The peaks of the likelihood within each particle's focal set."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry import pieces
from pymc_randset.geometry.level_sets.boundary import LevelSets
from pymc_randset.geometry.level_sets.likelihood import Iterates, LogLikelihood, squared
from pymc_randset.geometry.level_sets.maximise import finish, maximise
from pymc_randset.numerics.arrays import LARGE_CHUNK, Batch, chunks, distinct
from pymc_randset.sources.laws import IntervalLaw
from pymc_randset.sources.problem import Block, Problem, Sets

#: One set in 3,000 has its level this many logs below the top.
DEEPEST = 8.0
#: A peak this many logs lower still is left out, and a climb that stalled the second number lower
#: is not carried on.
_LOW = 4.0
_HOPELESS = 22.0
#: Climbs that end within this many deviations have found one peak.
_SAME = 0.2
#: A start that the likelihood rules out is replaced by the best of this many cloud points.
_RESCUES = 16


@dataclass
class FocalDraws(Batch):
    #: The highest point of the focal set, then θ; there the log-likelihood and its curvature.
    z: Array
    log_likelihood: Array
    precision: Array
    #: The priors' levels and parts, as in `Sets`. Of a union they give one part.
    thresholds: Array
    parts: Array

    @property
    def sets(self) -> Sets:
        return Sets(self.z, self.thresholds, self.thresholds, self.parts)


@dataclass
class LevelDraws(Batch):
    """Whole sets: each is where the log-likelihood is within `depth` of its supremum."""

    focal: FocalDraws
    depth: Array
    #: Each set's place in the result.
    number: Array

    @classmethod
    def of(cls, focal: FocalDraws, depth: Array) -> "LevelDraws":
        return cls(focal, depth, np.arange(len(depth)))


class Pieces(NamedTuple):
    """The level set around each local maximum, with the set that it is a piece of."""

    level_sets: LevelSets
    owner: Array


def varied_sources(problem: Problem) -> list[tuple[Block, Array]]:
    """Return the coordinates of each prior that has more than one focal set."""
    return [
        (block, at)
        for block in problem.priors
        if not isinstance(block.law, IntervalLaw)
        for at in ([block.sources] if block.joint else block.sources[:, None])
    ]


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
    deepest: float = DEEPEST

    @property
    def is_fixed(self) -> bool:
        """Whether all draws are the same: there is one focal set, and nothing is precise."""
        return self.pilot.shape[1] == self.problem.d and not varied_sources(self.problem)

    def draws_at(self, z: Array, rng: np.random.Generator) -> FocalDraws:
        """Draw focal sets given that they hold these points. Their tops are still to be found."""
        problem, d = self.problem, self.problem.d
        z = problem.nearest_allowed(z, rng).copy()
        sets = problem.draw(z, np.hstack([z[:, :d], -z[:, :d]]), rng, problem.priors)
        precision = np.tile(self.likelihood.pilot_precision, (len(z), 1, 1))
        heights = np.full(len(z), -np.inf)
        return FocalDraws(z, heights, precision, sets.thresholds, sets.parts)

    def maximise(self, draws: FocalDraws, warm: bool, starts: Array | None = None) -> LocalMaxima:
        """Return every peak that matters, and move each particle to its highest, in place.

        Each may bring more `starts` of its own. One with no possible point gets the height -inf.
        """
        problem, d = self.problem, self.problem.d
        boxes, owner = pieces.all_parts(problem, draws.sets)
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
            draws.precision[owner[box]],
            np.zeros(len(box), bool),
        )
        self._place(iterates, np.arange(len(box)) % tries == 0)
        maximise(self.likelihood, iterates, warm and tries == 1)

        def heights() -> tuple[Array, Array]:
            """Return each box's heights, and each particle's top."""
            table, top = iterates.value.reshape(-1, tries)[back], np.full(len(draws), -np.inf)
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
        highest = np.flatnonzero(found.iterates.value == top[found.owner])
        draws.log_likelihood[:] = top
        draws.z[found.owner[highest], :d] = found.iterates.x[highest]
        draws.precision[found.owner[highest]] = found.iterates.precision[highest]
        return found

    def pieces(self, draws: FocalDraws, depth: Array) -> Pieces:
        """Return the pieces of the sets that reach so deep. The draws are maximised in place."""
        maxima = self.maximise(draws, warm=True)
        return self.pieces_above(maxima, draws.log_likelihood - depth)

    def pieces_above(self, maxima: LocalMaxima, level: Array) -> Pieces:
        """Return one piece for each maximum that reaches its set's level. They may overlap."""
        kept = maxima.iterates.value > level[maxima.owner]
        iterates, owner = maxima.iterates[kept], maxima.owner[kept]
        iterates.precision = self.likelihood.curvatures(iterates)
        return Pieces(LevelSets(self.likelihood, iterates, level[owner]), owner)

    def _place(self, iterates: Iterates, rescued: Array) -> None:
        """Put the starts within their boxes and find their heights, in place."""
        likelihood = self.likelihood
        iterates.x = likelihood.within(iterates, iterates.x)
        possible = (iterates.lower <= iterates.upper).all(1)
        iterates.value[possible] = likelihood.at(iterates.held[possible], iterates.x[possible])
        if len(at := np.flatnonzero(possible & rescued & np.isneginf(iterates.value))):
            others = self.pilot[:: max(1, len(self.pilot) // _RESCUES), : self.problem.d]
            x = likelihood.within(iterates[at], others[None])
            heights = likelihood.at(iterates.held[at], x)
            iterates.x[at], iterates.value[at] = (
                x[np.arange(len(at)), heights.argmax(1)],
                heights.max(1),
            )


def _are_new(iterates: Iterates, tries: int) -> Array:
    """Return, for (boxes, tries), which climbs ended at no higher one's peak."""
    d = iterates.x.shape[1]
    x, heights = iterates.x.reshape(-1, tries, d), iterates.value.reshape(-1, tries)
    precision = iterates.precision.reshape(-1, tries, d, d)
    rank = np.argsort(np.argsort(-heights, axis=1, kind="stable"), axis=1)
    new = np.empty(heights.shape, bool)
    for part in chunks(len(x), tries * tries * d, LARGE_CHUNK):
        same = squared(precision[part], x[part, None] - x[part, :, None]) < _SAME**2
        new[part] = ~(same & (rank[part, :, None] < rank[part, None])).any(1)
    return new
