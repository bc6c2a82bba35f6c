"""Predicted readings: one draw of each row's noise, carried over the whole set."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_randset.arrays import chunks
from pymc_randset.common import Array
from pymc_randset.distributions.censored import ImpreciseNoiseRV
from pymc_randset.graph.batch import depends_on, evaluate
from pymc_randset.graph.families import family_of, is_a
from pymc_randset.graph.probability import is_discrete, is_random, uncensored
from pymc_randset.graph.rules import kind
from pymc_randset.model.quantiles import MOST_AXES, Box, quantile_ranges
from pymc_randset.model.rows import as_rows, read_noise, split_observed
from pymc_randset.model.structure import Structure


@dataclass
class Prediction:
    """What to bound for an observed variable, and how its own bounds follow from those."""

    shape: tuple[int, ...]
    graphs: dict[str, Variable]
    finish: Callable[[list[Array], np.random.Generator], Array]
    #: Inputs of the graphs that are standard normal draws.
    noise: dict[Variable, tuple[int, ...]] = field(default_factory=dict)


def predict(rv: Variable, structure: Structure, searchable: bool) -> Prediction:
    """With `searchable`, the sampler can search each set under a noise draw of its own."""
    dist, shape = split_observed(rv, structure)[0], structure.shape(rv)
    limits: list[Any] = [-np.inf, np.inf]
    if is_a(dist, pm.Censored):
        dist, limits = (
            dist.owner.inputs[0],
            [np.asarray(v)[..., None] for v in evaluate(dist.owner.inputs[1:], structure.givens)],
        )
    noise = read_noise(dist, rv.name, shape, structure)
    varies = [
        bool(depends_on([p], structure.set_valued, structure.observed)) for p in noise.parameters
    ]
    if searchable and sum(varies) > 1 and family_of(dist) and not is_discrete(dist):
        draw = pt.tensor(dtype="float64", shape=shape)
        try:
            quantile = pm.icdf(dist, pt.erfc(-draw * np.sqrt(0.5)) / 2, warn_rvs=False)
            return Prediction(
                shape,
                {rv.name: quantile},
                lambda bounds, _: np.clip(bounds[0], limits[0], limits[1]),
                {draw: shape},
            )
        except NotImplementedError:
            pass
    if kind(dist.owner.op) in ("CategoricalRV", "MixtureRV") and any(
        v and p in dist.owner.inputs for p, v in zip(noise.parameters, varies, strict=True)
    ):
        raise ValueError(
            f"The weights of '{rv.name}' are set-valued, and its readings cannot be predicted "
            "yet. Predict the weights as a Deterministic."
        )

    def finish(bounds: list[Array], rng: np.random.Generator) -> Array:
        least, greatest, _ = noise.law.sample((len(bounds[0]), math.prod(shape)), rng)
        if isinstance(dist.owner.op, ImpreciseNoiseRV):
            low, high = (as_rows(bounds[0][..., end], shape) for end in (0, 1))
            found = np.stack([low + least, high + greatest], axis=-1)
        else:
            found = _readings(rv.name, Box.of(noise, shape, bounds, rng), least)
        return np.clip(found.reshape(len(least), *shape, 2), limits[0], limits[1])

    # The first free variable stands in when the noise has no parameters, to give the count of sets.
    graphs = {
        f"{rv.name}, parameter {k}": p for k, p in enumerate(noise.parameters or structure.free[:1])
    }
    return Prediction(shape, graphs, finish)


def _readings(name: str, box: Box, levels: Array) -> Array:
    """Bound the readings over the box of their parameters; that errs outward if several vary."""
    if box.count > MOST_AXES:
        raise ValueError(
            f"Each row of '{name}' has {box.count} set-valued parameters, and readings can be "
            f"predicted with at most {MOST_AXES}. Write the reading as a Deterministic of those "
            "and of a precise noise variable."
        )
    found = np.concatenate(
        [quantile_ranges(box[part], levels[part]) for part in chunks(*levels.shape)]
    )
    if (found[..., 0] > found[..., 1]).any():
        raise ValueError(
            f"The distribution of '{name}' has invalid parameters in some sets, so it cannot be "
            "predicted. Check the new inputs."
        )
    return np.exp(found) if box.noise.logged else found


def held_parents(chosen: Sequence[Variable], fitted: Structure, now: Structure) -> dict[str, str]:
    """Return a fault if a prediction uses the data of an observed variable with new inputs."""
    for variable in chosen:
        for parent in depends_on(variable.owner.inputs, now.observed, now.model.basic_RVs):
            if changed := _changed_inputs(parent, fitted, now):
                return {
                    "model": (
                        f"'{variable.name}' is computed from the data of the observed "
                        f"'{parent.name}', not from its prediction at the new '{changed[0]}', so "
                        f"its bounds may be too narrow. To predict through '{parent.name}', write "
                        "it again as a Deterministic of its parameters and a precise noise "
                        "variable."
                    )
                }
    return {}


def fitted_readings(
    chosen: Sequence[Variable], fitted: Structure, now: Structure
) -> dict[str, Array]:
    """Return the ends of the rows, for the observed variables that are predicted where fitted."""
    found = {}
    for rv in chosen:
        if rv in now.observed and not _changed_inputs(rv, fitted, now):
            shape = now.shape(rv)
            ends = uncensored(*split_observed(rv, fitted))[1:]
            if shape == fitted.shape(rv) and not any(map(is_random, ends)):
                found[rv.name] = np.stack(
                    [np.broadcast_to(end, shape) for end in evaluate(ends, fitted.givens)], axis=-1
                )
    return found


def _changed_inputs(rv: Variable, fitted: Structure, now: Structure) -> list[str]:
    """Return the ``pm.Data`` that an observed variable's law has changed with since the fit."""
    dist = split_observed(rv, now)[0]
    inputs = (
        dist.owner.inputs[:2] if isinstance(dist.owner.op, ImpreciseNoiseRV) else dist.owner.inputs
    )
    return [
        v.name
        for v in depends_on(inputs, now.model.data_vars, now.free)
        if v.name in now.data and not np.array_equal(now.data[v.name], fitted.data[v.name], True)
    ]
