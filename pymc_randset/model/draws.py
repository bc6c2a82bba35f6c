"""Check that some draws come from a model, and from its present data.

Draws of another model would give wrong bounds with no other sign of trouble. So we compare the
variables' names and shapes and the stored data with the model's. Then we compare the log-density
that the sampler recorded with the model's own at a few draws. That test ignores a constant offset
and a minority of outliers, so it errs towards accepting the draws.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pymc as pm
import xarray as xr

from pymc_randset.common import Array
from pymc_randset.distributions.censored import ImpreciseNoiseRV
from pymc_randset.graph.batch import BatchFunction, evaluate
from pymc_randset.inputs.labels import in_order
from pymc_randset.model.structure import Structure

#: The number of draws at which the model's log-density is compared with the recorded one.
COMPARED = 24
#: Statistics that PyMC's Metropolis and slice steps record, and its gradient steps do not.
_OTHER_STEPS = ("accept", "scaling", "nstep_in")
#: The recorded log-density may differ from ours by this much, since some priors are tabulated.
_DENSITY_ERROR = 0.02
#: The relative error allowed in a value that may have been stored or summed in single precision.
_SINGLE_ROUNDING = 1e-6
#: Differences that are not finite are replaced by numbers this far apart, so that no two agree.
_FAR_OUT = 1e6


def another_model(reason: str) -> ValueError:
    """Return the error for a result that does not belong to the model at hand."""
    return ValueError(
        f"`idata` comes from another model, or from other data: {reason}. Pass the `model` that "
        "was sampled, with the data it had then, or run pm.sample again."
    )


def as_in_model(draws: xr.Dataset, model: pm.Model) -> xr.Dataset:
    """Return a group with its labels and its variables' axes in the order that a model has."""
    draws = in_order(draws, model.coords)
    return draws.assign(
        {
            name: draws[name].transpose(..., *dims)
            for name, dims in model.named_vars_to_dims.items()
            if name in draws and len(set(dims)) == len(dims) and set(dims) <= set(draws[name].dims)
        }
    )


def draws_of(posterior: xr.Dataset, name: str) -> Array:
    """Return a variable's draws with the chains laid end to end: (chains * draws, *shape)."""
    values = posterior[name].transpose("chain", "draw", ...).values
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def checked_draws(
    structure: Structure,
    posterior: xr.Dataset,
    groups: Mapping[str, xr.Dataset],
    rng: np.random.Generator,
) -> list[Array]:
    """Return the draws of each free variable, after checking them against PyMC's own log-density.

    This serves a model that is about to be rewritten. `Fit` checks any other against the density of
    its `Problem`.
    """
    doubt = check_variables(structure, posterior, groups)
    model, values = structure.model, [draws_of(posterior, rv.name) for rv in structure.free]

    def log_density(index: Array) -> Array:
        to_unconstrained = structure.function([*map(structure.transformed, structure.free)])
        inputs = [model.rvs_to_values[rv] for rv in structure.free]
        total = model.logp(vars=[*structure.free, *structure.observed, *model.potentials])
        logp = BatchFunction(inputs, [total], structure.givens, doubles=True)
        return logp(*to_unconstrained(*[value[index] for value in values]))[0]

    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    index = rng.choice(count, min(COMPARED, count), replace=False)
    check_log_density(structure, groups, log_density, index, doubt)
    return values


def check_variables(
    structure: Structure, posterior: xr.Dataset, groups: Mapping[str, xr.Dataset]
) -> ValueError | None:
    """Raise if the variables' names or shapes, or the stored data, are not the model's.

    PyMC's predictions may overwrite the stored data. If there are predictions and the data differ,
    the error is therefore returned and not raised. The caller hands it to `check_log_density` as a
    *doubt*, which the recorded log-density can still clear.
    """
    for rv, shape in zip(structure.free, structure.shapes, strict=True):
        if rv.name not in posterior:
            raise another_model(f"its posterior has no '{rv.name}'")
        if (drawn_shape := draws_of(posterior, rv.name).shape[1:]) != shape:
            raise another_model(
                f"'{rv.name}' has shape {drawn_shape} there and {shape} in the model"
            )
    observed, constant = (
        as_in_model(groups.get(name, xr.Dataset()), structure.model)
        for name in ("observed_data", "constant_data")
    )
    if missing := sorted({*map(str, observed)} - {rv.name for rv in structure.observed}):
        raise another_model(f"the model has no observed variable '{missing[0]}'")
    rvs = [rv for rv in structure.observed if rv.name in observed]
    data = evaluate([structure.model.rvs_to_values[rv] for rv in rvs], structure.givens)
    values = {rv.name: value for rv, value in zip(rvs, data, strict=True)} | structure.data
    for name, stored in {**constant, **observed}.items():
        if name in values and (
            stored.size != values[name].size
            or not np.allclose(
                stored.values.ravel(), values[name].ravel(), _SINGLE_ROUNDING, 0, equal_nan=True
            )
        ):
            error = another_model(f"the values of '{name}' differ")
            if "posterior_predictive" in groups:
                return error
            raise error
    return None


def check_log_density(
    structure: Structure,
    groups: Mapping[str, xr.Dataset],
    log_density: Callable[[Array], Array],
    index: Array,
    doubt: ValueError | None,
) -> None:
    """Raise if the model's `log_density` at the draws `index` is not what the sampler recorded.

    The two may differ by a constant. `index` counts the draws as `draws_of` lays them out. If there
    is no record to compare with, a `doubt` from `check_variables` stands, and is raised.
    """
    if (recorded := recorded_log_density(structure, groups)) is None:
        if doubt:
            raise doubt
        return
    ours = log_density(index)
    theirs = recorded.transpose("chain", "draw").values.ravel()[index]
    magnitude = np.abs(theirs[np.isfinite(theirs)]).max(initial=0)
    # NumPyro records the potential energy, which is minus the log-density.
    scatter = min(_scatter(ours - theirs), _scatter(ours + theirs))
    if scatter > _DENSITY_ERROR + _SINGLE_ROUNDING * magnitude:
        raise another_model("the log-density recorded in `sample_stats` is not this model's")


def recorded_log_density(
    structure: Structure, groups: Mapping[str, xr.Dataset]
) -> xr.DataArray | None:
    """Return the log-density that the sampler recorded for each draw, if ours can be compared."""
    stats: Mapping = groups.get("sample_stats", {})
    recorded = next((stats[key] for key in ("lp", "logp") if key in stats), None)
    if recorded is None or recorded.ndim != 2 or "posterior" not in groups:
        return None
    # With several step methods, the record is from part-way through a step.
    has_other_steps = any(key in stats for key in _OTHER_STEPS) or any(
        not rv.dtype.startswith("float") for rv in structure.free
    )
    # A thinned posterior has lost its order.
    is_thinned = not all(
        recorded[dim].equals(groups["posterior"][dim]) for dim in ("chain", "draw")
    )
    return None if has_other_steps or is_thinned else recorded


def has_imprecise_noise(structure: Structure) -> bool:
    """Whether PyMC may sample a smoothed version of the set samplers' density.

    It does so for imprecise noise, which may be bounded. The recorded log-density then cannot be
    compared with that of the `Problem`.
    """
    return any(isinstance(rv.owner.op, ImpreciseNoiseRV) for rv in structure.observed)


def _scatter(errors: Array) -> float:
    """Return the median absolute deviation; an error that is not finite is an outlier."""
    errors = np.where(np.isfinite(errors), errors, _FAR_OUT * np.arange(len(errors)))
    return float(np.median(np.abs(errors - np.median(errors))))
