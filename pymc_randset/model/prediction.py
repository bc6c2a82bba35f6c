"""Predicted readings: one draw of each row's noise, carried over the whole set."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_randset.common import Array
from pymc_randset.distributions.censored import ImpreciseNoiseRV
from pymc_randset.graph.batch import depends_on, evaluate
from pymc_randset.graph.families import family_of, is_a
from pymc_randset.graph.probability import is_discrete
from pymc_randset.graph.rules import kind
from pymc_randset.model.fit import as_rows
from pymc_randset.model.rows import Noise, read_noise, split_observed
from pymc_randset.model.structure import Structure
from pymc_randset.samplers.problem import Rows, chunks
from pymc_randset.sets.curve import invert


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
        parts = chunks(len(bounds[0]), int(np.prod(shape)))
        imprecise = isinstance(dist.owner.op, ImpreciseNoiseRV)
        found = [
            _readings(noise, imprecise, [b[part] for b in bounds], varies, shape, rng)
            for part in parts
        ]
        return np.clip(np.concatenate(found), limits[0], limits[1])

    # The first free variable stands in when the noise has no parameters, to give the count of sets.
    graphs = {
        f"{rv.name}, parameter {k}": p for k, p in enumerate(noise.parameters or structure.free[:1])
    }
    return Prediction(shape, graphs, finish)


def _readings(
    noise: Noise,
    imprecise: bool,
    bounds: list[Array],
    varies: list[bool],
    shape: tuple[int, ...],
    rng: np.random.Generator,
) -> Array:
    """Return the readings' bounds from the parameters'.

    A quantile is monotone in each parameter, so it is extreme at a corner of their ranges. That
    is exact if one parameter varies over the set, and errs outward if several do.
    """
    least, greatest, _ = noise.law.sample((len(bounds[0]), int(np.prod(shape))), rng)
    corners = []
    for ends in product(*[(0, 1) if v else (0,) for v in varies]):
        parameters = [
            as_rows(b[..., end], shape if noise.elementwise else None)
            for b, end in zip(bounds, ends, strict=False)
        ]
        if imprecise:
            corners += [parameters[0] + least, parameters[0] + greatest]
            continue

        def latent(values: Array, parameters: list[Array] = parameters) -> Array:
            return Rows(
                noise.law, values, list(range(len(parameters))), noise.transform, noise.elementwise
            ).sides(parameters)

        quantile = invert(latent, least[:, None])[:, 0]
        corners.append(np.exp(quantile) if noise.logged else quantile)
    return np.stack([np.min(corners, axis=0), np.max(corners, axis=0)], axis=-1).reshape(
        len(least), *shape, 2
    )
