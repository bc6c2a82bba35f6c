"""The rows of one observed variable: their constraints, and the chance that each allows a point.

A row is one reading, known to lie between two ends. Under a point's parameters, a transform maps
those ends to `high` and `low` on the scale of the row's latent. For normal noise, for example, it
is ``(end - mean) / sigma``. `Problem` lays the results out, and negates `low`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_randset.common import Array
from pymc_randset.sources.counted import CountedLaw
from pymc_randset.sources.laws import DensityLaw, IntervalLaw, Law


@dataclass(frozen=True)
class Masses:
    """A shortcut for the rows that hold a single value.

    The chance of such a row is the value's probability mass, or its density times the row's tiny
    width. That costs far less than a difference of two cdfs.
    """

    #: A mask of those rows, their values, and the logs of their widths.
    rows: Array
    values: Array
    log_widths: Array
    #: Maps ``(values, *parameters)`` to the log-density.
    function: Callable[..., Array]


@dataclass(frozen=True)
class Rows:
    """The rows of one observed variable, which share a law and a transform."""

    law: Law
    #: (2, rows): the readings' upper and lower ends.
    ends: Array
    #: Which of the forward function's outputs are this variable's parameters.
    parameters: list[int]
    #: Maps ``(ends, *parameters)`` to the latent's scale. It is increasing in the ends.
    transform: Callable[..., Array]
    #: Whether the parameters are (points, rows) and the transform can take a subset of rows.
    elementwise: bool = True
    #: About how many times as long the transform takes as a subtraction and a division.
    cost: int = 1
    masses: Masses | None = None

    @classmethod
    def of_densities(cls, count: int, output: int) -> "Rows":
        """Return rows whose log-densities are one of the forward function's outputs."""
        return cls(DensityLaw(), np.zeros((2, count)), [output], np.add)

    @classmethod
    def of_gaps(cls, count: int, output: int) -> "Rows":
        """Return rows which say, with no noise, that an output is at least 0."""
        no_noise = IntervalLaw(np.zeros(()), np.zeros(()))
        return cls(no_noise, np.outer([np.inf, 0], np.ones(count)), [output], np.subtract)

    def constraints(self, outputs: Sequence[Array]) -> Array:
        """Return `high` and `low` for every row, (points, 2, rows), from the forward outputs."""
        parameters = [
            outputs[k][:, None] if self.elementwise else outputs[k] for k in self.parameters
        ]
        return self.transform(self.ends, *parameters)

    def some_constraints(self, outputs: Sequence[Array], point: Array, end: Array) -> Array:
        """Return single entries of `constraints`, for `elementwise` rows.

        Entry k belongs to the point ``point[k]`` and to the end ``end[k]``, which indexes the
        flattened `ends`.
        """
        row = end % self.ends.shape[1]
        parameters = [
            table[point if len(table) > 1 else 0, row if table.shape[1] > 1 else 0]
            for table in (outputs[k] for k in self.parameters)
        ]
        return self.transform(self.ends.reshape(-1)[end], *map(np.atleast_1d, parameters))

    def log_chances(self, outputs: Sequence[Array], count: int) -> Array:
        """Return (points, rows): the log-chance that each row allows each of `count` points."""
        if (masses := self.masses) is None:
            both = np.broadcast_to(self.constraints(outputs), (count, *self.ends.shape))
            return self.law.log_meets(both[:, 1], both[:, 0])

        def parameters(rows: Array) -> list[Array]:
            tables = [outputs[k] for k in self.parameters]
            return [v if rows.all() or v.shape[1] == 1 else v[:, rows] for v in tables]

        terms = masses.function(masses.values, *parameters(masses.rows)) + masses.log_widths
        # A density has no value at a pole, and a chance is at most 1.
        terms = np.where(terms <= 0, terms, np.where(terms > 0, 0.0, -np.inf))
        single = self.law.single if isinstance(self.law, CountedLaw) else self.law
        # The rows that the shortcut does not cover need their cdfs.
        if (rest := ~masses.rows).any():
            both = self.transform(self.ends[:, rest], *[v[:, None] for v in parameters(rest)])
            known, terms = terms, np.empty((count, len(rest)))
            terms[:, masses.rows], terms[:, rest] = known, single.log_meets(both[:, 1], both[:, 0])
        return terms * self.law.counts if isinstance(self.law, CountedLaw) else terms
