"""How long a problem's steps are: those of its finite differences, and those of its searches.

All are measured from the pilot draws and the priors, so that the parameters' units do not matter.
The terms are those of `sources.problem`.
"""

import numpy as np

from pymc_randset.common import Array
from pymc_randset.numerics.gaussian import GaussianApproximation

#: A finite difference's step is at least this share of its coordinate, or it would be lost in
#: rounding.
_LEAST_STEP = 1e-10
#: A step is at most this share of the prior's width, so that it fits in one direction or the other.
_LONGEST_STEP = 0.4
#: A model may be undefined on the very edge of its prior, as at a stiffness of zero, so it is run
#: this share of a step inside.
_INSET = 1e-9
#: Where the pilot draws never moved, their standard deviation is taken as this share of the prior's
#: width.
_STUCK_SCALE = 0.1
#: A positive coordinate is searched by ratios if the pilot draws' standard deviation is over this
#: share of their mean.
_SKEWED = 0.4
#: The finite-difference step of such a coordinate shrinks with its value, down to this share.
_LEAST_RATIO = 1e-4


class Steps:
    """The scales of a problem's coordinates, and the steps to take along them.

    Parameters
    ----------
    pilot : (draws, coordinates)
        The pilot draws.
    hull, bulk, frozen, affine
        Those of the `Problem`.
    relative_length
        The length of a finite-difference step, in conditional standard deviations.
    """

    def __init__(
        self,
        pilot: Array,
        hull: Array,
        bulk: Array,
        frozen: Array,
        affine: bool,
        relative_length: float,
    ) -> None:
        d, span = len(frozen), bulk[1] - bulk[0]
        fallback = np.where(span > 0, _STUCK_SCALE * span, 1.0)
        #: The normal approximation of the pilot draws.
        self.gaussian = GaussianApproximation.fit(
            pilot, np.append(fallback, np.ones(pilot.shape[1] - d))
        )
        #: The unit of each coordinate of x.
        self.scale = self.gaussian.sd[:d]
        small = np.maximum(
            relative_length * self.gaussian.conditional_sd, _LEAST_STEP * np.abs(self.gaussian.mean)
        )
        #: The finite-difference steps of all coordinates.
        self.lengths = np.append(np.minimum(small[:d], _LONGEST_STEP * span), small[d:])
        # Differences of affine constraints are exact at any length, and long steps round less.
        long = np.minimum(self.scale, _LONGEST_STEP * span)
        self._constraint_lengths = long if affine else self.lengths[:d]
        least = pilot[:, :d].min(0)
        is_skewed = (hull[0] >= 0) & (least > 0) & (self.scale > _SKEWED * self.gaussian.mean[:d])
        #: The coordinates in which searches of curved sets step by ratios; see `moved`.
        self.skewed = np.flatnonzero(is_skewed & ~frozen & (not affine))
        #: What those ratios are measured from. It is just below 0, so that a search can leave 0.
        self._origin = -least[self.skewed] / 2
        #: (2, d): the box in which the model may be run.
        self.inside = hull + np.outer([_INSET, -_INSET], self.lengths[:d] * ~frozen)

    def for_constraints(self, z: Array) -> Array:
        """Return the steps by which to difference the constraints at each point: (points, d)."""
        steps = np.tile(self._constraint_lengths, (len(z), 1))
        ratios = (z[:, self.skewed] - self._origin) / self.gaussian.mean[self.skewed]
        steps[:, self.skewed] *= np.clip(ratios, _LEAST_RATIO, 1)
        return steps

    def moved(self, x: Array, step: Array) -> Array:
        """Return where a step from `x` leads. Both are (points, d), the step in units of `scale`.

        To first order that is ``x + step * scale``. But a `skewed` coordinate falls by ratios and
        rises by differences. Either way that is the slower of the two, so a constraint that is
        linear in the coordinate or in its log never seems out of reach.
        """
        reached, skewed = x + step * self.scale, self.skewed
        if len(skewed):
            size, shift = x[:, skewed] - self._origin, step[:, skewed] * self.scale[skewed]
            reached[:, skewed] = x[:, skewed] + np.where(
                shift < 0, size * np.expm1(shift / size), shift
            )
        return reached

    def step_to(self, x: Array, goal: Array) -> Array:
        """Return the step with which `moved` leads from `x` to `goal`."""
        shift, skewed = goal - x, self.skewed
        if len(skewed):
            size, difference = x[:, skewed] - self._origin, shift[:, skewed]
            shift[:, skewed] = np.where(
                difference < 0, size * np.log1p(difference / size), difference
            )
        return shift / self.scale
