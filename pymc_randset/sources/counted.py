"""Rows that each stand for many identical readings, as in a binned table.

The m readings of a row allow a point when all their latents lie in the same ``[low, high]``, and
that depends only on the least and the greatest latent. Drawing just those two gives exactly the
sets that m separate rows would, at the cost of one. See docs/explanation/method.md.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_randset.common import Array
from pymc_randset.sources.laws import Draw, Latent, Law


@dataclass(frozen=True, eq=False)
class CountedLaw(Law):
    """The extremes of a row's m latents: L is the greatest, and U the least.

    With that choice, the usual ``high >= L`` and ``low <= U`` say that all m lie in
    ``[low, high]``. So L lies above U, and the row allows a point with the chance ``p ** m``.
    `log_end_density` is that of one latent; the density of a corner adds the others.
    """

    #: The law of one reading's latent.
    single: Latent
    #: For each row, its m.
    counts: Array = field()

    def log_meets(self, low: Array, high: Array) -> Array:
        return self.counts * self.single.log_meets(low, high)

    def probits(self, low: Array, high: Array) -> tuple[Array, Array]:
        return self.single.probits(low, high)

    def log_end_density(self, value: Array, upper: Array) -> Array:
        return self.single.log_end_density(value, upper)

    def given_end(self, value: Array, upper: Array) -> tuple[Array, Array]:
        return self.single.given_end(value, upper)

    def but_one(self, rows: Array) -> "CountedLaw":
        """Return the law of some rows' other latents, beside one that binds."""
        return replace(self, counts=np.maximum(self.counts[rows] - 1, 1))

    def draw_given_meets(self, low: Array, high: Array, rng: np.random.Generator) -> Draw:
        # The extremes are order statistics of uniforms. `above` is the log of the share of the
        # chance that lies above the least. Of that share, `below` is the log of the part that lies
        # below the greatest.
        first, second = np.log1p(-rng.random((2, *low.shape)))
        above = first / self.counts
        below = np.where(self.counts > 1, second / np.maximum(self.counts - 1, 1), -np.inf)
        least, greatest = (
            self._between(low, high, share) for share in (above, above + np.log(-np.expm1(below)))
        )
        return greatest, least, 0

    def _between(self, low: Array, high: Array, log_above: Array) -> Array:
        """Return the latents that have this log-share of the chance in ``[low, high]`` above."""
        log_below = np.log(-np.expm1(log_above))
        tails = [
            np.logaddexp(log_above + at_low, log_below + at_high)
            for at_low, at_high in zip(*map(self.single.log_tails, (low, high)), strict=True)
        ]
        latents = self.single.from_tails(*tails)
        return np.nan_to_num(np.minimum(np.maximum(latents, low), high), posinf=0, neginf=0)
