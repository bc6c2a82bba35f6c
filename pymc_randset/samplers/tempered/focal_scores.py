"""The priors' focal sets as a function of real scores, so that a walk can move between them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.sources.laws import CurveLaw, FocalLaw, IntervalLaw
from pymc_randset.sources.problem import Block, Problem, Sets


@dataclass(frozen=True)
class _Bins:
    """A mass function's focal sets, from left to right, in equally likely bins of a normal score.

    The masses count as heights. So a set of tiny mass is as near as any other once they are flat.
    """

    #: For each bin: the first part of its focal set. For each focal set: its bin.
    first: Array
    rank: Array

    @classmethod
    def of(cls, law: FocalLaw) -> "_Bins":
        first = np.unique(law.siblings[0])
        order = np.argsort(law.parts[first].sum((1, 2)), kind="stable")
        return cls(first[order], np.argsort(order))

    def parts(self, scores: Array) -> Array:
        count = len(self.first)
        return self.first[np.minimum((special.ndtr(scores) * count).astype(int), count - 1)]

    def scores(self, owner: Array, rng: np.random.Generator) -> Array:
        return special.ndtri((self.rank[owner] + rng.random(owner.shape)) / len(self.first))


class FocalScores:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._blocks: list[tuple[Block, slice, _Bins | None]] = []
        #: The number of scores.
        self.size = 0
        for block in problem.priors:
            if not isinstance(block.law, IntervalLaw):
                start, self.size = self.size, self.size + (1 if block.joint else len(block.sources))
                bins = None if isinstance(block.law, CurveLaw) else _Bins.of(block.law)
                self._blocks.append((block, slice(start, self.size), bins))

    def draw(self, count: int, rng: np.random.Generator, x: Array | None = None) -> Array:
        """Draw the scores of focal sets: freely, or given that they hold the points `x`."""
        scores, far = np.empty((count, self.size)), np.full((count, self.problem.d), np.inf)
        lows, highs = (-far, far) if x is None else (x, x)
        for block, columns, bins in self._blocks:
            law, low, high = block.law, lows[:, block.sources], highs[:, block.sources]
            if bins:
                part = law.draw(low, high, rng)[2][:, : 1 if block.joint else None]
                scores[:, columns] = bins.scores(law.owner[part], rng)
            else:
                scores[:, columns] = law.draw_score(low, high, rng)
        return scores

    def sets(self, scores: Array, z: Array) -> tuple[Sets, Array, Array]:
        """Return the focal sets, and their log-density in two parts: the rest, and the height.

        Of a union they give the first part.
        """
        problem, count = self.problem, len(scores)
        ends = np.tile(problem.hull[:, None], (1, count, 1))
        parts, (rest, height) = np.zeros((count, problem.d), np.int32), np.zeros((2, count))
        for block, columns, bins in self._blocks:
            own, at = scores[:, columns], block.sources
            if bins:
                parts[:, at] = part = bins.parts(own)
                ends[:, :, at] = np.moveaxis(block.law.parts[part].reshape(count, -1, 2), -1, 0)
                rest -= (own**2).sum(1) / 2
                height += np.log(block.law.masses[part]).sum(1)
            else:
                ends[:, :, at] = block.law.at(own)[:2]
                height -= (own**2).sum(1) / 2
        thresholds = np.hstack([ends[0], -ends[1]])
        return Sets(z, thresholds, thresholds, parts), rest, height
