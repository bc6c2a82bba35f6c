"""Rebuild curved pieces from their stored constraints, so that a question can search them.

The stored facets only enclose a curved piece, so a range over them may be too wide. But the
thresholds that were drawn for its rows, or the level that was drawn for the likelihood, are stored
too. With the fit at hand to evaluate the constraint functions, they define the piece itself again.

That holds only if the fit has the very constraints that drew the sets, which `TrueSets.agree` tests
against their stored slack. If it has not, the caller keeps the facets, and errs outward. The method
is the package's own: see "Curved sets" in ``docs/explanation/method.md``.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.descent import MEMBER
from pymc_randset.geometry.level_sets.boundary import LevelSets
from pymc_randset.geometry.level_sets.ellipsoids import EllipsoidRegions, with_level_sets
from pymc_randset.geometry.level_sets.likelihood import Iterates
from pymc_randset.geometry.linear import Linearised
from pymc_randset.geometry.outline import FLAT
from pymc_randset.geometry.regions import Curved, Regions
from pymc_randset.model.fit import Fit
from pymc_randset.stats.members import Members, padded

#: The fit must reproduce the stored slack of the constraints in about this many pieces.
_COMPARED = 32
#: It may differ by this share of a constraint's own value, which is rounding in single precision.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class TrueSets:
    """The stored curved pieces, together with the fit that can evaluate their constraints."""

    fit: Fit
    members: Members
    #: (members, d): the set-valued coordinates of each member.
    x: Array

    @property
    def agree(self) -> bool:
        """Whether the fit's constraints are those that were stored."""
        problem, stored = self.fit.problem, self.members.stored.runs
        count = len(self.members.start)
        runs = np.arange(count)[:: -(-count // _COMPARED)]
        z, columns, thresholds, slack = self._read(runs)
        if z.shape[1] != self.fit.pilot.shape[1] or columns.max() >= 2 * problem.size:
            return False
        with np.errstate(all="ignore"):
            if self.members.are_level_sets:
                values = self.fit.likelihood.at(z[:, problem.d :], z[:, : problem.d])[:, None]
            else:
                values = problem.constraints(z, columns)
            allowed = MEMBER * stored["run_margin"].values[runs, None] + _ROUNDING * np.abs(values)
            return bool(((np.abs(values - thresholds - slack) <= allowed) | np.isinf(slack)).all())

    def within(self, regions: Regions, runs: Array, many: bool) -> Regions:
        """Return the regions of `runs` with the true constraints of the pieces that they enclose.

        `many` says that the function to be bounded has many values. That decides how loose the
        outer approximation of a level set must be before the level set itself is searched.
        """
        z, columns, thresholds, slack = self._read(runs)
        excess = self.members.excess[runs]
        with np.errstate(all="ignore"):
            if isinstance(regions, EllipsoidRegions):
                level_sets = self._level_sets(regions, z, thresholds[:, 0], slack[:, 0])
                return with_level_sets(regions, level_sets, excess, many)
        slack_scale = self.members.stored.runs["run_margin"].values[runs]
        # `Linearised` only carries the constraints here. Searches compute gradients afresh wherever
        # they are, so none are given, and the infinite radius says that no constraint was left out.
        gradients, radius = np.empty((len(runs), 0)), np.full(len(runs), np.inf)
        ends = regions.lower, regions.upper
        near = Linearised(
            z, *ends, columns, thresholds, thresholds + slack, gradients, radius, slack_scale
        )
        return Curved(**vars(regions), problem=self.fit.problem, near=near, is_flat=excess <= FLAT)

    def _read(self, runs: Array) -> tuple[Array, ...]:
        """Return each piece's first member, and its constraints' numbers, thresholds and slack.

        The member is a point of the sampler, (runs, set-valued and precise coordinates). The other
        three are (runs, constraints), and the slack is measured at that member.
        """
        stored = self.members.stored.runs
        index = padded(*(stored[f"constraint_{end}"].values[runs] for end in ("start", "stop")))
        z = np.hstack([self.x[self.members.start[runs]], self.members.precise[runs]])
        return z, *(
            stored[f"constraint_{key}"].values[index] for key in ("number", "level", "slack")
        )

    def _level_sets(
        self, outer: EllipsoidRegions, z: Array, level: Array, depth: Array
    ) -> LevelSets:
        """Return the level sets ``log L >= level`` that the outer approximations enclose.

        The first member `z` of each piece is its maximum, where ``log L`` is `depth` above the
        level.
        """
        likelihood, (x, held) = self.fit.likelihood, np.split(z, [self.fit.problem.d], axis=1)
        # A quadratic that falls by `depth` on the ellipsoid has this curvature, which is a first
        # guess for the likelihood's own.
        guess = 2 * depth[:, None, None] * outer.precision
        settled = np.ones(len(x), bool)
        maxima = Iterates(held, outer.lower, outer.upper, x, level + depth, 0 * x, guess, settled)
        maxima = replace(maxima, precision=likelihood.curvatures(maxima))
        return LevelSets(likelihood, replace(maxima, gradient=likelihood.gradients(maxima)), level)
