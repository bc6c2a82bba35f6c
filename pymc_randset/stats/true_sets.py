"""Rebuild curved pieces from their stored constraints, so that a question can search them.

The stored facets only enclose a curved piece. With the fit at hand, the levels that were drawn
for its rows, or for the likelihood, give the piece itself again.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.descent import MEMBER
from pymc_randset.geometry.level_sets.boundary import LevelSets
from pymc_randset.geometry.level_sets.ellipsoids import OuterApproximations, with_level_sets
from pymc_randset.geometry.level_sets.likelihood import Iterates
from pymc_randset.geometry.linear import Linearised
from pymc_randset.geometry.outline import FLAT
from pymc_randset.geometry.regions import Curved, Regions
from pymc_randset.model.fit import Fit
from pymc_randset.stats.members import Members, padded

#: The fit must give the stored slack of the constraints in about this many pieces.
_COMPARED = 32
#: It may differ by this share of a constraint's own value, which is rounding in single precision.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class TrueSets:
    fit: Fit
    members: Members
    #: The coordinates of each member.
    x: Array

    @property
    def agree(self) -> bool:
        """Whether the fit's constraints are those that were stored."""
        problem, stored = self.fit.problem, self.members.stored.runs
        count = len(self.members.start)
        z, columns, thresholds, slack = self._read(
            runs := np.arange(count)[:: -(-count // _COMPARED)]
        )
        if z.shape[1] != self.fit.pilot.shape[1] or columns.max() >= 2 * problem.size:
            return False
        with np.errstate(all="ignore"):
            if self.members.are_level_sets:
                found = self.fit.likelihood.at(z[:, problem.d :], z[:, : problem.d])[:, None]
            else:
                found = problem.constraints(z, columns)
            allowed = MEMBER * stored["run_margin"].values[runs, None] + _ROUNDING * np.abs(found)
            return bool(((np.abs(found - thresholds - slack) <= allowed) | np.isinf(slack)).all())

    def within(self, regions: Regions, runs: Array, many: bool) -> Regions:
        """Return the pieces that the regions of `runs` enclose, for few values or `many`."""
        z, columns, thresholds, slack = self._read(runs)
        excess = self.members.excess[runs]
        with np.errstate(all="ignore"):
            if isinstance(regions, OuterApproximations):
                level_sets = self._level_sets(regions, z, thresholds[:, 0], slack[:, 0])
                return with_level_sets(regions, level_sets, excess, many)
        margin = self.members.stored.runs["run_margin"].values[runs]
        # Searches take slopes afresh wherever they are, and no side lies beyond a radius.
        gradients, radius = np.empty((len(runs), 0)), np.full(len(runs), np.inf)
        ends = regions.lower, regions.upper
        near = Linearised(
            z, *ends, columns, thresholds, thresholds + slack, gradients, radius, margin
        )
        return Curved(**vars(regions), problem=self.fit.problem, near=near, is_flat=excess <= FLAT)

    def _read(self, runs: Array) -> tuple[Array, ...]:
        """Return each piece's first point, and its constraints' numbers, levels and slack there."""
        stored = self.members.stored.runs
        at = padded(*(stored[f"constraint_{end}"].values[runs] for end in ("start", "stop")))
        z = np.hstack([self.x[self.members.start[runs]], self.members.precise[runs]])
        return z, *(stored[f"constraint_{key}"].values[at] for key in ("number", "level", "slack"))

    def _level_sets(
        self, shells: OuterApproximations, z: Array, level: Array, depth: Array
    ) -> LevelSets:
        likelihood, (x, held) = self.fit.likelihood, np.split(z, [self.fit.problem.d], axis=1)
        guess = 2 * depth[:, None, None] * shells.precision
        settled = np.ones(len(x), bool)
        maxima = Iterates(held, shells.lower, shells.upper, x, level + depth, 0 * x, guess, settled)
        maxima = replace(maxima, precision=likelihood.curvatures(maxima))
        return LevelSets(likelihood, replace(maxima, gradient=likelihood.gradients(maxima)), level)
