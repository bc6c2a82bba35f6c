"""Questions that take several runs of a set sampler."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_randset import mixing, storage
from pymc_randset.common import RandomSetWarning, Seed, as_count, as_names, warn
from pymc_randset.graph.precision import double_precision
from pymc_randset.model.binding import Binding
from pymc_randset.model.rewriting import Rewriting
from pymc_randset.model.scope import require_own_labels
from pymc_randset.model.variables import Variables, select
from pymc_randset.samplers.choose import draw_sets
from pymc_randset.samplers.direct import draw_prior_sets
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.runner import Runner
from pymc_randset.sampling import sample_posterior_sets
from pymc_randset.stats.joint import selection_expectation
from pymc_randset.stats.marginal import components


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
    again. The cloud stays valid, so ``pm.sample`` does not run.

    Parameters
    ----------
    idata : InferenceData or DataTree
        With stored sets.
    var_name : str
        A scalar parameter or Deterministic; it may have been added after the fit.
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
    model, draws = pm.modelcontext(model), as_count(draws, "draws")
    stored = storage.load(idata, group)
    binding = None
    if group == "posterior":
        binding = Binding(stored, model)
        binding.require_fit("Pass the model that was sampled.")
        (variable,) = select(binding.rewriting.variables, [var_name])
        binding = binding.including(binding.added_to([var_name]))
        for fault in binding.faults([var_name]).values():
            warn(fault)
    else:
        require_own_labels(model, model.free_RVs)
    rewriting = binding.rewriting if binding else Rewriting(model)
    (variable,) = select(rewriting.variables, [var_name])
    if variable.type.ndim:
        raise ValueError(
            f"`var_name` '{var_name}' is not a scalar. Add a Deterministic for the component that "
            "matters."
        )
    rows, entropy = {}, int(np.random.default_rng(random_seed).integers(2**62))
    for name in [None, *[rv.name for rv in rewriting.structure().set_valued]]:
        with Runner(None, progressbar) as runner, double_precision():
            now = binding.now([var_name], False, name) if binding else rewriting.structure(name)
            variable = now.model[var_name]
            if not (variable in now.set_valued or now.set_valued_parents(variable)):
                rows[name or "(none)"] = [0.0, 0.0]
                continue
            if binding:
                fit = binding.fit(np.random.default_rng(entropy), name)
                variables = Variables(now, fit.coordinates, {var_name: variable}, fit.negligible)
                drawn = draw_sets(Job(fit, variables, draws, entropy, runner), "auto")
            else:
                drawn = draw_prior_sets(now, {var_name: variable}, draws, entropy, runner)[0]
        for fault in drawn.faults.values():
            warn(f"With {name or 'no prior'} made precise: {fault}")
        widths = np.diff(drawn.bounds[var_name]).reshape(drawn.chains, -1)
        rows[name or "(none)"] = [widths.mean(), float(mixing.standard_error(widths))]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["width", "mcse"]).rename_axis(
        "made precise"
    )
    return table.assign(narrowed=1 - table["width"] / table["width"].iloc[0])


def convergence_study(
    idata: Any,
    var_names: str | Iterable[str] | None = None,
    *,
    sizes: Sequence[int] = (125, 250, 500, 1000, 2000),
    repeats: int = 10,
    directions: Any = None,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Measure the error of the paper's discrete approximation against the size of its cloud.

    Each repeat runs ``method="discrete"`` on a random part of the cloud, and compares its
    selection expectation with that of the stored posterior sets. Those should come from
    ``method="vertex"``; the errors include the Monte Carlo error of both.

    Parameters
    ----------
    idata : InferenceData or DataTree
        With posterior sets.
    var_names : str or list of str, optional
        The variables that span the space; by default the set-valued parameters.
    sizes : sequence of int
        The cloud sizes, at most the number of posterior draws.
    repeats : int
        Runs for each size.
    directions : array_like of shape (directions, components), optional
        By default the axes and the main diagonal, both ways.
    model, random_seed
        As for `sample_posterior_sets`.

    Returns
    -------
    xarray.Dataset
        By ``size`` and ``direction``: the support function's ``rmse``; ``support_error``, which
        is that over the largest absolute support; and ``width_error``, the root mean square
        relative error of the width between opposite supports.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model() as model:
    ...     x = rs.RandomSetPrior("x", rs.Interval(-5, 5))
    ...     y = rs.IntervalCensored("y", pm.Normal.dist(x, 1), lower=[0, 1], upper=[1, 2])
    ...     idata = rs.sample_posterior_sets(pm.sample(progressbar=False), progressbar=False)
    ...     study = rs.convergence_study(idata, sizes=[20, 80], repeats=2)
    >>> study["width_error"].dims
    ('size', 'direction')
    """
    stored, rng = storage.load(idata, "posterior"), np.random.default_rng(random_seed)
    if stored.evidence != "rows":
        raise ValueError(
            "The discrete approximation is one of row evidence, and these sets come from the "
            "likelihood. Draw them with evidence='rows'."
        )
    names = stored.set_valued if var_names is None else as_names(var_names)
    posterior = storage.groups_of(idata)["posterior"]
    count, repeats = (
        posterior.sizes["chain"] * posterior.sizes["draw"],
        as_count(repeats, "repeats"),
    )
    if max(as_count(size, "sizes") for size in sizes) > count:
        raise ValueError(
            f"`sizes` goes up to {max(sizes):,}, but `idata` has {count:,} draws. Take more in "
            "pm.sample."
        )
    if stored.sets.attrs["method"] != "vertex":
        warn(
            "The stored sets come from method='discrete' and are too narrow themselves, so these "
            "errors are too small. Draw them with method='vertex'."
        )
    if directions is None:
        d = len(components(stored, names))
        half = np.unique(np.vstack([np.eye(d), np.full(d, d**-0.5)]), axis=0)[::-1]
        directions = np.vstack([half, 0 - half])
    reference = selection_expectation(idata, names, directions, model=model)
    both = np.vstack([reference["directions"], -reference["directions"]])

    def supports(result: Any) -> np.ndarray:
        return selection_expectation(result, names, both, model=model)["support"].values.reshape(
            2, -1
        )

    def thinned(size: int) -> np.ndarray:
        chain, draw = np.divmod(rng.choice(count, size, replace=False), posterior.sizes["draw"])
        part = posterior.drop_vars(["chain", "draw"], errors="ignore").isel(
            chain=xr.Variable("kept", chain), draw=xr.Variable("kept", draw)
        )
        cloud = storage.container(
            {"posterior": part.rename(kept="draw").expand_dims("chain")}, idata
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RandomSetWarning)
            return supports(
                sample_posterior_sets(
                    cloud,
                    method="discrete",
                    model=model,
                    var_names=names,
                    random_seed=rng,
                    progressbar=False,
                )
            )

    truth, found = (
        supports(idata),
        np.array([[thinned(size) for _ in range(repeats)] for size in sizes]),
    )
    rmse = np.sqrt(((found - truth)[:, :, 0] ** 2).mean(1))
    errors = {
        "rmse": rmse,
        "support_error": rmse / np.abs(truth).max(),
        "width_error": np.sqrt(((found.sum(2) / truth.sum(0) - 1) ** 2).mean(1)),
    }
    return (
        reference[["support", "directions"]]
        .assign({name: (("size", "direction"), v) for name, v in errors.items()})
        .assign_coords(size=list(sizes))
    )
