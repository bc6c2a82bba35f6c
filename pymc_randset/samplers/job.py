"""What every method is given."""

from dataclasses import dataclass

import numpy as np
import psutil

from pymc_randset.execution.blocks import BlockMap, Shared
from pymc_randset.execution.runner import Runner
from pymc_randset.execution.traits import Traits
from pymc_randset.model.fit import Fit
from pymc_randset.model.variables import Variables

_BYTES = np.dtype(float).itemsize
#: A run may fill this share of the free memory.
_MEMORY_SHARE = 0.8
#: Joining the blocks holds a result about this many times over.
_COPIES = 3.0
#: For each dimension, a set keeps about this many members, and beyond two this many facets. Its
#: bookkeeping takes the last number.
_MEMBERS = 4
_FACETS = 6
_BOOKS = 10


@dataclass
class Job:
    fit: Fit
    variables: Variables
    draws: int
    entropy: int
    runner: Runner

    @property
    def traits(self) -> Traits:
        """Those of the fit's model and of the variables to bound, together."""
        return self.fit.traits | self.variables.traits

    def block_map(self, shared: Shared) -> BlockMap[Shared]:
        return self.runner.block_map(shared, self.traits)

    def seed(self, stream: str) -> np.random.SeedSequence:
        """Return the seed for one stage, the same whichever other stages run.

        Renaming a `stream` changes every seeded result, so it is never a text that the user sees.
        """
        return np.random.SeedSequence([self.entropy, *stream.encode()])

    def rng(self, stream: str) -> np.random.Generator:
        return np.random.default_rng(self.seed(stream))


def require_memory(numbers: float, remedy: str) -> None:
    """Refuse work that cannot fit. The free memory must decide nothing else, such as a method."""
    free = psutil.virtual_memory().available
    if _BYTES * numbers >= _MEMORY_SHARE * free:
        raise MemoryError(
            f"This needs about {_BYTES * numbers / 1e9:,.1f} GB of memory, and "
            f"{free / 1e9:,.1f} GB is free. {remedy}"
        )


def require_room(variables: Variables, draws: int) -> None:
    """Refuse a result that cannot fit."""
    d = variables.structure.d
    stored = d + sum(map(variables.size, variables.with_members))
    each = (
        2 * sum(map(variables.size, variables.graphs))
        + (_MEMBERS * d + 2) * stored
        + _FACETS * d * (d > 2) * d
        + _BOOKS
    )
    require_memory(
        _COPIES * draws * each, "Lower `draws`, or leave large Deterministics out with `var_names`."
    )
