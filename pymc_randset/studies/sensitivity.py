"""Find which prior is to blame for the width of a bound, by making each precise in turn.

This is known as *pinching* (Ferson and Tucker 2006). A random-set prior is replaced by its capacity
density, the sets are drawn again, and their mean width is compared with the original. That prior's
factor in the density of the pilot draws changes only by a constant, so the same pilot draws serve
every run.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_randset.binding.binding import Binding
from pymc_randset.common import Seed, warn
from pymc_randset.execution.runner import Runner
from pymc_randset.graph.precision import double_precision
from pymc_randset.inputs.arguments import as_count
from pymc_randset.model.rewriting import Rewriting
from pymc_randset.model.scope import require_own_labels
from pymc_randset.model.variables import Variables, select
from pymc_randset.numerics import mixing
from pymc_randset.results import storage
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.plan import draw_sets
from pymc_randset.samplers.prior import draw_prior_sets
from pymc_randset.simulators.operation import calls_of, emulators_in


def sensitivity(
    idata: Any,
    var_name: str,
    *,
    group: str = "posterior",
    draws: int = 4000,
    model: pm.Model | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Return how far a quantity's bounds narrow when each random-set prior is made precise.

    Each in turn is replaced by one distribution, its capacity density, and the sets are drawn
    again. The pilot draws, which ``pm.sample`` made, stay valid and are not drawn again.

    Parameters
    ----------
    idata : InferenceData or DataTree
        With stored sets.
    var_name : str
        A scalar parameter or Deterministic; it may have been added after the fit. A stored one
        keeps the data that it was stored with, unless `model` is passed.
    group : {"posterior", "prior"}
        Whether to condition on the readings.
    draws, model, random_seed, progressbar
        As for `sample_posterior_sets`.

    Returns
    -------
    pandas.DataFrame
        The mean ``width`` of the quantity's bounds, its ``mcse``, and the share by which it is
        ``narrowed``: first with no prior made precise, then with each.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     x = rs.RandomSetPrior("x", rs.Interval(0, 3))
    ...     z = rs.RandomSetPrior("z", rs.Interval(0, 1))
    ...     total = pm.Deterministic("total", x + z)
    ...     idata = rs.sample_prior_sets(progressbar=False)
    ...     table = rs.sensitivity(idata, "total", group="prior", progressbar=False)
    >>> table["narrowed"].round(2).to_dict()
    {'(none)': 0.0, 'x': 0.75, 'z': 0.25}
    """
    if group not in ("posterior", "prior"):
        raise ValueError(f"`group` must be 'posterior' or 'prior', not {group!r}.")
    stored = storage.load(idata, group)
    keeps_meaning = model is None and var_name in stored.sets
    model, draws = pm.modelcontext(model), as_count(draws, "draws")
    binding = None
    if group == "posterior":
        binding = Binding(stored, model)
        binding.require_fit("Pass the model that was sampled.")
        (variable,) = select(binding.rewriting.variables, [var_name])
        binding = binding.including(binding.added_to([var_name]))
        keeps_meaning = keeps_meaning and not binding.is_as_stored(var_name)
        for fault in binding.faults([] if keeps_meaning else [var_name]).values():
            warn(fault)
    else:
        require_own_labels(model, model.free_RVs)
        if calls_of(model):
            # This raises if the stored emulators were not made for this variable.
            Binding(stored, model).now([var_name] if var_name in model.named_vars else [])
    data = stored.own_data if keeps_meaning else emulators_in(stored.own_data, model)
    rewriting = binding.rewriting if binding else Rewriting(model, data)
    (variable,) = select(rewriting.variables, [var_name])
    if variable.type.ndim:
        raise ValueError(
            f"`var_name` '{var_name}' is not a scalar. Add a Deterministic for the component that "
            "matters."
        )

    # The first run makes no prior precise, and is the one that the others are compared with.
    rows, entropy = {}, int(np.random.default_rng(random_seed).integers(2**62))
    for name in [None, *[rv.name for rv in rewriting.structure().set_valued]]:
        with Runner(None, progressbar) as runner, double_precision():
            now = binding.now([var_name], False, name) if binding else rewriting.structure(name)
            variable = now.model[var_name]
            if binding and keeps_meaning:
                variable = binding.as_stored([var_name], now)[var_name]
            # A quantity that depends on nothing set-valued has no width.
            if not (variable in now.set_valued or now.set_valued_parents(variable)):
                rows[name or "(none)"] = [0.0, 0.0]
                continue
            if binding:
                fit = binding.fit(np.random.default_rng(entropy), name)
                variables = Variables(now, fit.coordinates, {var_name: variable}, fit.negligible)
                drawn = draw_sets(Job(fit, variables, draws, entropy, runner), "auto")
            else:
                drawn = draw_prior_sets(now, {var_name: variable}, draws, entropy, runner)[0]
        which = f"the prior of '{name}'" if name else "no prior"
        for fault in drawn.faults.values():
            warn(f"With {which} made precise: {fault}")
        widths = np.diff(drawn.bounds[var_name]).reshape(drawn.chains, -1)
        rows[name or "(none)"] = [widths.mean(), float(mixing.standard_error(widths))]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["width", "mcse"])
    table = table.rename_axis("made precise")
    return table.assign(narrowed=1 - table["width"] / table["width"].iloc[0])
