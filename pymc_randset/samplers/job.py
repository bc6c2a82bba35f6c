"""What every method is given."""

from dataclasses import dataclass

import numpy as np
import psutil

from pymc_randset.model.fit import Fit
from pymc_randset.model.variables import Variables
from pymc_randset.samplers.runner import Runner


@dataclass
class Job:
    fit: Fit
    variables: Variables
    draws: int
    entropy: int
    runner: Runner

    def seed(self, purpose: str) -> np.random.SeedSequence:
        """Return the seed for one stage, the same whichever other stages run."""
        return np.random.SeedSequence([self.entropy, *purpose.encode()])

    def rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng(self.seed(purpose))


def fits_in_memory(numbers: float) -> bool:
    return 8 * numbers < 0.8 * psutil.virtual_memory().available


def require_memory(numbers: float, remedy: str) -> None:
    if not fits_in_memory(numbers):
        free = psutil.virtual_memory().available
        raise MemoryError(
            f"This needs about {8 * numbers / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"free. {remedy}"
        )


def require_room(variables: Variables, draws: int) -> None:
    """Refuse a result that cannot fit; joining the blocks holds it about three times over."""
    d = variables.structure.d
    stored = d + sum(map(variables.size, variables.with_members))
    each = (
        2 * sum(map(variables.size, variables.graphs))
        + (4 * d + 2) * stored
        + 6 * d * (d > 2) * d
        + 10
    )
    require_memory(
        3.0 * draws * each, "Lower `draws`, or leave large Deterministics out with `var_names`."
    )
