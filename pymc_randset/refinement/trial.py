"""Compare an emulator with a batch of runs that it was not fitted to."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.refinement.calls import Call
from pymc_randset.refinement.ledger import Ledger
from pymc_randset.refinement.region import Region, root_mean_square, worst
from pymc_randset.simulators.store import Run

#: A batch passes if its errors are as allowed in root mean square, and none is this many times
#: over.
_WORST = 2.5


class Trial(NamedTuple):
    """A batch of fresh runs, and the emulator's errors at those that succeeded."""

    runs: list[Run]
    #: (runs that succeeded, kinds of error), the units of each kind, and the error allowed at each.
    errors: Array
    units: list[str]
    allowed: Array
    #: (2, runs that succeeded, outputs): the emulated outputs, and the true ones.
    outputs: Array

    @property
    def ratios(self) -> Array:
        """Each error over the one that is allowed."""
        return worst(self.errors) / self.allowed

    @property
    def excess(self) -> float:
        """At most 1 if the emulator passed; infinite if every run failed."""
        if self.runs and not len(self.errors):
            return np.inf
        return max(root_mean_square(self.ratios), self.ratios.max(initial=0) / _WORST)


def tried(
    call: Call, ledger: Ledger, region: Region, index: Array, on_run: Callable[[], None]
) -> Trial:
    """Run a call at the points `index` of a region, and measure its present emulator by them."""
    emulator, runs = call.emulator, []
    if len(index):
        x = call.varying(region.points[index], emulator.fixed)
        runs = ledger.runs_at(call, call.inputs(x, emulator.fixed), on_run)
    worked = np.array([run.outputs is not None for run in runs], bool)
    errors = np.empty((0, len(region.measure.units)))
    outputs = np.empty((2, 0, len(emulator.signs)))
    if worked.any():
        true = [run.outputs.ravel() for run in runs if run.outputs is not None]
        # A run that was made elsewhere may have had its inputs rounded.
        used = np.array([call.flattened(run.inputs) for run in runs])[:, np.isnan(emulator.fixed)]
        outputs = np.array([emulator(used[worked]), true])
        errors = region.errors(call, index[worked], *outputs)
    return Trial(runs, errors, region.measure.units, region.allowed[index[worked]], outputs)
