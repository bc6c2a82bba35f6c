"""Write the priors' focal sets as a function of real scores, so that a kernel can move them.

The search for a rare event moves vectors by Metropolis steps, and tempers their density. So each
prior with a random focal set gets a *score*: one for each coordinate, or one in all for a joint
prior. A plain interval needs none.

- For a p-box or a possibility distribution, the score is the standard normal that indexes its
  intervals. Tempering widens that normal, and so reaches the tails.
- For a mass function, the score falls in one of several equally likely bins, one for each focal
  set, and the density is multiplied by that set's mass. Tempering acts on the masses alone. As it
  evens them out, a focal set of tiny mass becomes as easy to reach as any other.

Without tempering, the focal sets have exactly their prior law in both cases.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_randset.common import Array
from pymc_randset.sources.laws import FocalLaw
from pymc_randset.sources.problem import Problem, Sets, SourceGroup


@dataclass(frozen=True)
class _Bins:
    """A mass function's focal sets, left to right, in equally likely bins of a normal score."""

    #: For each bin: the first part of its focal set.
    first: Array
    #: For each focal set: its bin.
    rank: Array

    @classmethod
    def of(cls, law: FocalLaw) -> "_Bins":
        first = np.unique(law.siblings[0])
        order = np.argsort(law.parts[first].sum((1, 2)), kind="stable")
        return cls(first[order], np.argsort(order))

    def parts(self, scores: Array) -> Array:
        """Return the first part of the focal set in whose bin each score lies."""
        count = len(self.first)
        return self.first[np.minimum((special.ndtr(scores) * count).astype(int), count - 1)]

    def scores(self, owner: Array, rng: np.random.Generator) -> Array:
        """Draw a standard normal score within the bin of each of the focal sets `owner`."""
        return special.ndtri((self.rank[owner] + rng.random(owner.shape)) / len(self.first))


class FocalScores:
    """The map between the focal sets of all of a problem's priors and vectors of scores."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        #: For each prior that has scores: its group, their columns, and any bins.
        self._groups: list[tuple[SourceGroup, slice, _Bins | None]] = []
        #: The number of scores.
        self.size = 0
        for group in problem.priors:
            if group.law.is_random:
                start, self.size = self.size, self.size + (1 if group.joint else len(group.sources))
                bins = _Bins.of(group.mass_function) if group.law.is_finite else None
                self._groups.append((group, slice(start, self.size), bins))

    def draw(self, count: int, rng: np.random.Generator, x: Array | None = None) -> Array:
        """Draw focal sets as scores, (count, size): freely, or given that they hold `x`."""
        scores, far = np.empty((count, self.size)), np.full((count, self.problem.d), np.inf)
        lows, highs = (-far, far) if x is None else (x, x)
        for group, columns, bins in self._groups:
            law, low, high = group.law, lows[:, group.sources], highs[:, group.sources]
            if bins:
                part = law.draw_given_meets(low, high, rng)[2][:, : 1 if group.joint else None]
                scores[:, columns] = bins.scores(group.mass_function.owner[part], rng)
            else:
                scores[:, columns] = law.draw_score(low, high, rng)
        return scores

    def sets(self, scores: Array, z: Array) -> tuple[Sets, Array, Array]:
        """Return the focal sets of `scores`, anchored at `z`, and the scores' log-density.

        That comes in two parts, as in `Particles`: first the one that tempering leaves, and then
        the one that it scales. Of a union, the sets give the first part.
        """
        problem, count = self.problem, len(scores)
        ends = np.tile(problem.hull[:, None], (1, count, 1))
        parts, (log_rest, log_density) = (
            np.zeros((count, problem.d), np.int32),
            np.zeros((2, count)),
        )
        for group, columns, bins in self._groups:
            group_scores, axes = scores[:, columns], group.sources
            if bins:
                parts[:, axes] = part = bins.parts(group_scores)
                ends[:, :, axes] = np.moveaxis(
                    group.mass_function.parts[part].reshape(count, -1, 2), -1, 0
                )
                log_rest -= (group_scores**2).sum(1) / 2
                log_density += np.log(group.mass_function.masses[part]).sum(1)
            else:
                ends[:, :, axes] = group.law.at(group_scores)[:2]
                log_density -= (group_scores**2).sum(1) / 2
        thresholds = np.hstack([ends[0], -ends[1]])
        return Sets(z, thresholds, thresholds, parts), log_rest, log_density
