"""Maximise the likelihood over each drawn focal set of the priors, at its precise coordinates θ.

That supremum is the profile likelihood. It weighs the focal set, and the posterior set is the part
of the focal set where the log-likelihood is within some *depth* of it (Shafer 1976, chapter 11; see
"Likelihood evidence" in ``docs/explanation/method.md``).

A focal set is one box, or several if a prior has unions. Each box is searched from the draw's own
point, and from starts that all draws share. Every distinct local maximum that is high enough is
kept, since each may carry a piece of the set. The searches are local, so the supremum errs low and
a piece may be missed. `multistart` and `audit` guard against that.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry import pieces
from pymc_randset.geometry.level_sets.boundary import LevelSets
from pymc_randset.geometry.level_sets.likelihood import Iterates, LogLikelihood, squared
from pymc_randset.geometry.level_sets.maximise import finish, maximise
from pymc_randset.numerics.arrays import LARGE_CHUNK, Batch, chunks, distinct
from pymc_randset.sources.problem import Problem, Sets, SourceGroup

#: The greatest depth that matters. Depths are Exp(1), so one set in 3,000 is deeper than this.
DEEPEST = 8.0
#: A local maximum that lies this much further still below the supremum is left out.
_LOW = 4.0
#: A search that stalled this much below the deepest level is not carried on.
_HOPELESS = 22.0
#: Searches that end within this many standard deviations of each other have found one maximum.
_SAME = 0.2
#: A start that the likelihood rules out is replaced by the best of about this many pilot draws.
_RESCUES = 16


@dataclass
class FocalDraws(Batch):
    """Particles that are each a focal set of the priors and a value of θ, with their maximum."""

    #: (draws, coordinates): the x at which the likelihood is greatest in the focal set, and then θ.
    z: Array
    #: The log-likelihood at that point, and its curvature in x, (draws, d, d).
    log_likelihood: Array
    precision: Array
    #: The priors' thresholds and parts, as in `Sets`. Of a union they give one part.
    thresholds: Array
    parts: Array

    @property
    def sets(self) -> Sets:
        """The focal sets as `Sets` of the priors alone. Their `constraints` are placeholders."""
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


def varied_sources(problem: Problem) -> list[tuple[SourceGroup, Array]]:
    """Return the priors whose focal set is random, each as its group and its coordinates.

    A joint prior is one entry. Otherwise each coordinate is drawn apart, and has its own.
    """
    return [
        (group, at)
        for group in problem.priors
        if group.law.is_random
        for at in ([group.sources] if group.joint else group.sources[:, None])
    ]


class LocalMaxima(NamedTuple):
    """The distinct local maxima of a batch of draws, in the order of their boxes."""

    iterates: Iterates
    #: For each maximum: its draw, and its box, which is one combination of the unions' parts.
    owner: Array
    box: Array


@dataclass(frozen=True)
class ProfileLikelihood:
    """The likelihood, with all that is needed to maximise it over focal sets."""

    problem: Problem
    likelihood: LogLikelihood
    pilot: Array
    #: (starts, d): every box is searched from these points too, besides its draw's own.
    extra_starts: Array
    #: How far below the supremum of the log-likelihood the levels that matter go.
    deepest: float = DEEPEST

    @property
    def is_fixed(self) -> bool:
        """Whether all draws are the same: there is one focal set, and nothing is precise."""
        return self.pilot.shape[1] == self.problem.d and not varied_sources(self.problem)

    def draws_at(self, z: Array, rng: np.random.Generator) -> FocalDraws:
        """Draw focal sets given that they hold these points. They are still to be maximised."""
        problem, d = self.problem, self.problem.d
        z = problem.nearest_allowed(z, rng).copy()
        sets = problem.draw_holding(z, np.hstack([z[:, :d], -z[:, :d]]), rng, problem.priors)
        precision = np.tile(self.likelihood.pilot_precision, (len(z), 1, 1))
        log_likelihood = np.full(len(z), -np.inf)
        return FocalDraws(z, log_likelihood, precision, sets.thresholds, sets.parts)

    def maximise(self, draws: FocalDraws, warm: bool, starts: Array | None = None) -> LocalMaxima:
        """Return every local maximum that matters, and move each draw to its highest, in place.

        `warm` says that the draws' curvatures are about right already. `starts`, (draws, starts,
        d), gives each draw further starts of its own. A draw with no possible point gets the
        log-likelihood -inf.
        """
        problem, d = self.problem, self.problem.d
        boxes, owner = pieces.all_parts(problem, draws.sets)
        lower, upper = problem.order.tightened(*problem.box(boxes.thresholds))
        # Equal boxes with equal θ share their searches, unless each draw brings its own starts.
        key = [lower, upper, boxes.z[:, d:]] + ([] if starts is None else [1.0 * owner[:, None]])
        first, distinct_of = distinct(np.hstack(key))

        # Search each distinct box from all its starts, in one batch.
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

        def tabulate() -> tuple[Array, Array]:
            """Return the log-likelihoods reached, (boxes, tries), and each draw's greatest."""
            table = iterates.value.reshape(-1, tries)[distinct_of]
            supremum = np.full(len(draws), -np.inf)
            np.maximum.at(supremum, owner, table.max(1))
            return table, supremum

        table, supremum = tabulate()
        # Newton's method can stall, as at a kink. Carry on by pattern search wherever the result
        # might matter.
        place = distinct_of[:, None] * tries + np.arange(tries)
        hopeful = np.unique(place[table > supremum[owner, None] - self.deepest - _HOPELESS])
        if len(stalled := hopeful[~iterates.settled[hopeful]]):
            batch = iterates[stalled]
            finish(self.likelihood, batch)
            iterates[stalled] = batch
            table, supremum = tabulate()

        # Keep the distinct maxima that are high enough, and move each draw to its best.
        matters = table > supremum[owner, None] - self.deepest - _LOW
        box, column = np.nonzero(matters & _are_new(iterates, tries)[distinct_of])
        maxima = LocalMaxima(iterates[place[box, column]], owner[box], box)
        highest = np.flatnonzero(maxima.iterates.value == supremum[maxima.owner])
        draws.log_likelihood[:] = supremum
        draws.z[maxima.owner[highest], :d] = maxima.iterates.x[highest]
        draws.precision[maxima.owner[highest]] = maxima.iterates.precision[highest]
        return maxima

    def pieces(self, draws: FocalDraws, depth: Array) -> Pieces:
        """Return the pieces of the sets with these depths. The draws are maximised in place."""
        maxima = self.maximise(draws, warm=True)
        return self.pieces_above(maxima, draws.log_likelihood - depth)

    def pieces_above(self, maxima: LocalMaxima, level: Array) -> Pieces:
        """Return one piece for each maximum that reaches its set's level. They may overlap."""
        kept = maxima.iterates.value > level[maxima.owner]
        iterates, owner = maxima.iterates[kept], maxima.owner[kept]
        iterates.precision = self.likelihood.curvatures(iterates)
        return Pieces(LevelSets(self.likelihood, iterates, level[owner]), owner)

    def _place(self, iterates: Iterates, rescued: Array) -> None:
        """Put the starts within their boxes and evaluate them, in place.

        Where the likelihood is zero at a start that is marked in `rescued`, the start is replaced.
        """
        likelihood = self.likelihood
        iterates.x = likelihood.within(iterates, iterates.x)
        possible = (iterates.lower <= iterates.upper).all(1)
        iterates.value[possible] = likelihood.at(iterates.held[possible], iterates.x[possible])
        if len(lost := np.flatnonzero(possible & rescued & np.isneginf(iterates.value))):
            others = self.pilot[:: max(1, len(self.pilot) // _RESCUES), : self.problem.d]
            x = likelihood.within(iterates[lost], others[None])
            values = likelihood.at(iterates.held[lost], x)
            iterates.x[lost] = x[np.arange(len(lost)), values.argmax(1)]
            iterates.value[lost] = values.max(1)


def _are_new(iterates: Iterates, tries: int) -> Array:
    """Mark the searches, (boxes, tries), that did not end where a better one of their box did."""
    d = iterates.x.shape[1]
    x, values = iterates.x.reshape(-1, tries, d), iterates.value.reshape(-1, tries)
    precision = iterates.precision.reshape(-1, tries, d, d)
    rank = np.argsort(np.argsort(-values, axis=1, kind="stable"), axis=1)
    new = np.empty(values.shape, bool)
    for part in chunks(len(x), tries * tries * d, LARGE_CHUNK):
        same = squared(precision[part], x[part, None] - x[part, :, None]) < _SAME**2
        new[part] = ~(same & (rank[part, :, None] < rank[part, None])).any(1)
    return new
