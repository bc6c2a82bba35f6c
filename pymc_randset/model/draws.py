"""Check that some draws come from a model, and from its present data."""

from collections.abc import Callable, Mapping

import numpy as np
import pymc as pm
import xarray as xr

from pymc_randset.common import Array
from pymc_randset.distributions.censored import ImpreciseNoiseRV
from pymc_randset.graph.batch import BatchFunction, evaluate
from pymc_randset.inputs.labels import in_order
from pymc_randset.model.structure import Structure

#: The model's density is looked at for this many draws.
COMPARED = 24
#: Statistics that PyMC's Metropolis and slice steps record, and its gradient steps do not.
_OTHER_STEPS = ("accept", "scaling", "nstep_in")
#: The recorded log-density may differ from ours by the error of the priors' tables, and by this
#: share of itself if it was summed in single precision.
_DENSITY_ERROR = 0.02
_SINGLE_ROUNDING = 1e-6
#: Gaps that are not finite count as this far from each other.
_FAR_OUT = 1e6


def another_model(reason: str) -> ValueError:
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
    values = posterior[name].transpose("chain", "draw", ...).values
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def checked_draws(
    structure: Structure,
    posterior: xr.Dataset,
    groups: Mapping[str, xr.Dataset],
    rng: np.random.Generator,
) -> list[Array]:
    """Return the draws of the free variables, if they are those of the model as PyMC has it."""
    doubt = check_variables(structure, posterior, groups)
    model, values = structure.model, [draws_of(posterior, rv.name) for rv in structure.free]

    def log_density(index: Array) -> Array:
        points = structure.function([*map(structure.transformed, structure.free)])
        inputs = [model.rvs_to_values[rv] for rv in structure.free]
        total = model.logp(vars=[*structure.free, *structure.observed, *model.potentials])
        logp = BatchFunction(inputs, [total], structure.givens, doubles=True)
        return logp(*points(*[value[index] for value in values]))[0]

    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    index = rng.choice(count, min(COMPARED, count), replace=False)
    check_record(structure, groups, log_density, index, doubt)
    return values


def check_variables(
    structure: Structure, posterior: xr.Dataset, groups: Mapping[str, xr.Dataset]
) -> ValueError | None:
    """Compare the variables' names and shapes, and the data.

    PyMC's predictions may overwrite the stored data. If they then differ, the error is returned
    and not raised, since the recorded log-density can still show that the model is the right one.
    """
    for rv, shape in zip(structure.free, structure.shapes, strict=True):
        if rv.name not in posterior:
            raise another_model(f"its posterior has no '{rv.name}'")
        if (found := draws_of(posterior, rv.name).shape[1:]) != shape:
            raise another_model(f"'{rv.name}' has shape {found} there and {shape} in the model")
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


def check_record(
    structure: Structure,
    groups: Mapping[str, xr.Dataset],
    log_density: Callable[[Array], Array],
    index: Array,
    doubt: ValueError | None,
) -> None:
    """Compare the model's `log_density` at the draws `index` with what the sampler recorded.

    With no record to compare with, a `doubt` from `check_variables` is raised.
    """
    if (recorded := recorded_log_density(structure, groups)) is None:
        if doubt:
            raise doubt
        return
    total = log_density(index)
    record = recorded.transpose("chain", "draw").values.ravel()[index]
    size = np.abs(record[np.isfinite(record)]).max(initial=0)
    # NumPyro records the potential energy, which is minus the log-density.
    scatter = min(_scatter(total - record), _scatter(total + record))
    if scatter > _DENSITY_ERROR + _SINGLE_ROUNDING * size:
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


def is_softened(structure: Structure) -> bool:
    """Whether PyMC samples a smoothed version of the set samplers' density, as of bounded noise."""
    return any(isinstance(rv.owner.op, ImpreciseNoiseRV) for rv in structure.observed)


def _scatter(gaps: Array) -> float:
    """Return the median absolute deviation; each gap that is not finite counts as far out."""
    gaps = np.where(np.isfinite(gaps), gaps, _FAR_OUT * np.arange(len(gaps)))
    return float(np.median(np.abs(gaps - np.median(gaps))))
