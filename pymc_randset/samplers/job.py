"""The `Job` that every sampler is given, and the checks that its work will fit in memory.

A job also hands out the seeds. Each stage of a run has its own stream, so that its draws do not
depend on which other stages ran before it.
"""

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
#: A set keeps about this many members for each dimension.
_MEMBERS = 4
#: Beyond two dimensions, it also keeps about this many facets for each.
_FACETS = 6
#: The numbers that a set takes for its indices and flags.
_BOOKKEEPING = 10


@dataclass
class Job:
    """One request for posterior sets."""

    fit: Fit
    #: The variables to bound over each set.
    variables: Variables
    #: How many sets to draw.
    draws: int
    #: The root of all the run's seeds.
    entropy: int
    runner: Runner

    @property
    def traits(self) -> Traits:
        """The traits of the fit's model and of the variables to bound, together."""
        return self.fit.traits | self.variables.traits

    def block_map(self, shared: Shared) -> BlockMap[Shared]:
        """Return a map over blocks of work, each of which is given `shared`."""
        return self.runner.block_map(shared, self.traits)

    def seed(self, stream: str) -> np.random.SeedSequence:
        """Return the seed for one stage, the same whichever other stages run.

        Renaming a `stream` changes every seeded result, so it is never a text that the user sees.
        """
        return np.random.SeedSequence([self.entropy, *stream.encode()])

    def rng(self, stream: str) -> np.random.Generator:
        return np.random.default_rng(self.seed(stream))


def require_memory(numbers: float, remedy: str) -> None:
    """Raise a `MemoryError` that ends with `remedy`, if so many floats cannot fit.

    The free memory must decide nothing else, such as a method, or results would depend on it.
    """
    free = psutil.virtual_memory().available
    if _BYTES * numbers >= _MEMORY_SHARE * free:
        raise MemoryError(
            f"This needs about {_BYTES * numbers / 1e9:,.1f} GB of memory, and "
            f"{free / 1e9:,.1f} GB is free. {remedy}"
        )


def require_room(variables: Variables, draws: int) -> None:
    """Raise a `MemoryError` if the stored sets themselves could not fit."""
    d = variables.structure.d
    per_member = d + sum(map(variables.size, variables.with_members))
    # A set stores the two bounds of every value, its members, its facets and its bookkeeping.
    per_set = (
        2 * sum(map(variables.size, variables.graphs))
        + (_MEMBERS * d + 2) * per_member
        + _FACETS * d * (d > 2) * d
        + _BOOKKEEPING
    )
    require_memory(
        _COPIES * draws * per_set,
        "Lower `draws`, or leave large Deterministics out with `var_names`.",
    )
