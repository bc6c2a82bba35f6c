"""Check that a new function of a simulator's outputs does not magnify the emulator's error.

An emulator was checked for its outputs and for the variables that were stored. A function may
depend on much finer detail, as the difference of two nearly equal outputs does. So the errors that
the last check found are added to the outputs at some members of the sets, and the function is
evaluated with and without them. This takes no run of the simulator.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_randset.common import Array, warn
from pymc_randset.model.rewriting import copied
from pymc_randset.results.storage import StoredSets, rounding
from pymc_randset.simulators.operation import calls_in, stored_key
from pymc_randset.stats.space import Space

#: The function is evaluated at the members of about this many pieces.
_PIECES = 300
#: Its error may be this share of the deviation of its bounds, in root mean square. That is the
#: most which the emulator's own check allows at any one run.
_MOST_ERROR = 0.25
#: A bound that hardly varies is judged by this share of the deviation of all the members.
_LEAST_SPREAD = 0.2


def warn_if_magnified(space: Space, evaluate: Callable[[Array], Array], what: str) -> None:
    """Warn if the errors of the emulators that a space's variables read would move some values.

    `evaluate` takes a table of those variables, and returns one value or more for each row.
    """
    for call in calls_in(space.graphs.values()):
        if (check := _last_check(space.members.stored, call.inputs[0].name)) is None:
            continue
        copies = {call.outputs[0]: _corrected(call.outputs[0], *check)}
        corrected = replace(space, graphs={n: copied(g, copies) for n, g in space.graphs.items()})
        count = len(space.members.start)
        rows = space.rows(np.arange(count)[:: max(1, count // _PIECES)])
        rows[..., : space.x.shape[1]] = np.clip(rows[..., : space.x.shape[1]], *space.inside)
        flat = rows.reshape(-1, rows.shape[-1])
        before, after = (
            evaluate(own.variables().function(flat)).reshape(*rows.shape[:2], -1)
            for own in (space, corrected)
        )
        if _is_moved(before, after):
            warn(
                f"The simulator '{call.op.name}' is emulated well enough for its outputs, but "
                f"{what} magnifies that error, so the bounds may be too narrow or misplaced. Make "
                "that quantity a pm.Deterministic, and bound it with rs.sample_predictive_sets, or "
                "before a fit with rs.sample_prior_sets. Those make the runs that it needs."
            )


def _last_check(stored: StoredSets, key: str) -> Array | None:
    """Return the emulated and the true outputs of a call's last check: (2, runs, outputs)."""
    records = [stored.simulators]
    if stored.group == "predictive":
        # A prediction keeps the fit's emulator wherever it needed no runs of its own.
        records.append(stored.groups.get("posterior_sets_simulators", xr.Dataset()))
    name = f"{stored_key(key)}_check"
    return next((record[name].values for record in records if name in record), None)


def _corrected(outputs: Variable, emulated: Array, true: Array) -> Variable:
    """Return a call's outputs, less the error of the checked run whose outputs are nearest."""
    unit = np.where(emulated.std(0) > 0, emulated.std(0), 1.0)
    nearest = pt.argmin((((outputs.ravel() - emulated) / unit) ** 2).sum(1))
    errors = pt.constant(emulated - true)[nearest]
    return pt.specify_shape(outputs - errors.reshape(outputs.type.shape), outputs.type.shape)


def _is_moved(before: Array, after: Array) -> bool:
    """Whether some values, (pieces, members, values), differ by much beside how their ends vary."""
    values, others = (np.ma.masked_invalid(own.astype(float)) for own in (before, after))
    spread = values.std((0, 1))
    # The ends of a truth value are often the same in every set, and then give no scale.
    if before.dtype != bool:
        of_ends = np.ma.minimum(values.min(1).std(0), values.max(1).std(0))
        spread = np.ma.maximum(of_ends, _LEAST_SPREAD * spread)
    error = np.ma.sqrt(((others - values) ** 2).mean((0, 1)))
    allowed = _MOST_ERROR * spread + rounding(np.ma.filled(abs(values).mean((0, 1)), 0.0))
    return bool(np.ma.filled(error > allowed, False).any())
