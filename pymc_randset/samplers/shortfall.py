"""The measure that all audits share: the share of the sets' width that was not reported.

An audit looks for members of some sets in another way than the sampler did. How far they lie beyond
the reported ends is the *shortfall*.
"""

from dataclasses import dataclass

import numpy as np

from pymc_randset.common import TINY, Array
from pymc_randset.numerics.arrays import Batch

#: An audit fails if members lie beyond the reported ends by this share of the mean width.
MAX_SHORTFALL = 0.01


@dataclass
class Shortfalls(Batch):
    """The audited sets, each measured along some lines, such as the axes."""

    #: (sets, lines): the reported widths, and how far members were found beyond the ends.
    widths: Array
    shortfalls: Array

    @property
    def shares(self) -> Array:
        """The share of the mean width that was missed, along each line."""
        missed = self.shortfalls.mean(0)
        return missed / np.maximum(self.widths.mean(0) + missed, TINY)

    @property
    def shortfall(self) -> float:
        """That share along the worst line."""
        return float(self.shares.max())
