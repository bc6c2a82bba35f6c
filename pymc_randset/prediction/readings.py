"""Bound the new readings of an observed variable over each posterior set.

A new reading is a function of its distribution's parameters and of independent noise. For each set
we draw the noise once and hold it fixed while the parameters range over the set. The range of the
reading is then one draw of the predictive random set. The samplers bound only graphs, so a
`Prediction` names the graphs to bound, and says how the reading's bounds follow from theirs.

There are two main ways. The reading itself may be written as a graph of the noise, by a closed
quantile or by `generation`, and bounded like any other variable. Or its parameters are bounded one
by one, and `quantiles` finds the reading's range over the box of their ranges. That loses nothing
if a single parameter varies, and errs outward if several do. So the first way is preferred for
several, where it applies. Censored, categorical and mixture distributions have rules of their own.
"""

import math
from collections import ChainMap
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from pymc_randset.binding.held import changed_inputs
from pymc_randset.common import Array
from pymc_randset.distributions.censored import ImpreciseNoiseRV, counts_of
from pymc_randset.geometry.extremes import SIGNS
from pymc_randset.graph.batch import depends_on, evaluate
from pymc_randset.graph.families import is_a, parameters_of, with_parameters
from pymc_randset.graph.operations import made_by
from pymc_randset.graph.probability import is_random, uncensored
from pymc_randset.graph.rules import kind
from pymc_randset.graph.support import MIXTURES
from pymc_randset.model.inversion import closed_quantile, scale_of
from pymc_randset.model.rows import Noise, NoRows, as_rows, read_noise, split_observed
from pymc_randset.model.structure import Structure
from pymc_randset.numerics.arrays import chunks
from pymc_randset.prediction.generation import ReparameterisedDraw, marginal
from pymc_randset.prediction.quantiles import MOST_AXES, Box, quantile_ranges, ranges_by_mean
from pymc_randset.results.storage import DrawnSets, FittedRows
from pymc_randset.sources.laws import Latent

#: From the graphs' ranges, each (sets, *its shape, 2), to the readings' bounds, (sets, *shape, 2).
#: The other arguments give the noise: a normal score for each reading, and a generator for the
#: rest.
Finish = Callable[[list[Array], Array, np.random.Generator], Array]


@dataclass
class Prediction:
    """What to bound for an observed variable, and how its own bounds follow from those."""

    shape: tuple[int, ...]
    graphs: list[Variable]
    finish: Finish
    #: Inputs of the graphs that are standard normal draws.
    noise: dict[Variable, tuple[int, ...]] = field(default_factory=dict)

    def bounds(self, ranges: list[Array], count: int, rng: np.random.Generator) -> Array:
        """Draw the noise of `count` sets, and return the readings' bounds: (count, *shape, 2)."""
        return self.finish(ranges, rng.standard_normal((count, *self.shape)), rng)


class Predictions:
    """Some `chosen` variables to bound, of which the observed ones stand for new readings.

    A new reading is bounded by way of other graphs, such as its distribution's parameters. These
    parts are among the `graphs`, under names of their own. `way` says how to bound one.
    """

    def __init__(
        self,
        chosen: Sequence[Variable],
        structure: Structure,
        way: Callable[[Variable, Structure], Prediction],
    ) -> None:
        self._names = [v.name for v in chosen]
        self._readings = {v.name: way(v, structure) for v in chosen if v in structure.observed}
        self._parts = {
            name: {f"{name}, parameter {k}": graph for k, graph in enumerate(reading.graphs)}
            for name, reading in self._readings.items()
        }
        self.graphs = {v.name: v for v in chosen if v.name not in self._readings}
        self.graphs |= ChainMap(*self._parts.values())
        #: The standard normal inputs of the graphs, and the shapes of the readings.
        self.noise = dict(ChainMap(*[own.noise for own in self._readings.values()][::-1]))
        self.shapes = {name: reading.shape for name, reading in self._readings.items()}

    def finish(self, drawn: DrawnSets, rng: np.random.Generator) -> None:
        """Turn the parts' bounds into the readings', in place, and leave the parts out."""
        count = len(next(iter(drawn.bounds.values())))
        for name, reading in self._readings.items():
            of_parts = [drawn.bounds[part] for part in self._parts[name]]
            drawn.bounds[name] = reading.bounds(of_parts, count, rng)
            drawn.notes[name] = {"range": "searched", "reading": 1}
        drawn.bounds = {name: drawn.bounds[name] for name in self._names}
        hidden = {*self._readings, *ChainMap(*self._parts.values())}
        drawn.points = {name: values for name, values in drawn.points.items() if name not in hidden}


def predict(rv: Variable, structure: Structure, searchable: bool) -> Prediction:
    """Return how to bound the new readings of an observed variable.

    `searchable` says that the sampler can search each set under a noise draw of its own, so that
    the graphs may have noise among their inputs.
    """
    dist, shape = split_observed(rv, structure)[0], structure.shape(rv)
    if isinstance(dist.owner.op, RandomVariable):
        # An observed variable has the size of its data, which its parameters may have left behind.
        free_size = with_parameters(dist, dist.owner.op.dist_params(dist.owner))
        if not _broadcasts(structure.shape(free_size), shape):
            dist, shape = free_size, structure.shape(free_size)
    return _predict(marginal(dist), rv.name, shape, structure, searchable)


def predict_over_boxes(rv: Variable, structure: Structure) -> Prediction:
    """Return how to bound new readings over prior sets.

    Over a box, parameters that share no variable range independently. The box of their ranges then
    loses nothing, and equal sets share their work.
    """
    with suppress(ValueError):
        prediction = predict(rv, structure, searchable=False)
        read = [v for graph in prediction.graphs for v in _set_valued_in(graph, structure)]
        if len(read) == len(set(read)):
            return prediction
    return predict(rv, structure, searchable=True)


def _broadcasts(own: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    return all(n in (1, m) for n, m in zip(own[::-1], shape[::-1], strict=False))


def _predict(
    dist: Variable, name: str, shape: tuple[int, ...], structure: Structure, searchable: bool
) -> Prediction:
    """Choose the way to bound readings of `dist`; `name` is the variable's, for messages."""
    if is_a(dist, pm.Censored):
        inner = _predict(dist.owner.inputs[0], name, shape, structure, searchable)
        if limits := depends_on(dist.owner.inputs[1:], structure.free):
            raise ValueError(
                f"'{name}' is censored at a limit that depends on '{limits[0].name}', so it cannot "
                "be predicted. Predict a Deterministic, or give the limit as a number."
            )
        floor, ceiling = (v[..., None] for v in evaluate(dist.owner.inputs[1:], structure.givens))
        return replace(inner, finish=lambda *found: np.clip(inner.finish(*found), floor, ceiling))
    if is_a(dist, pm.Categorical):
        return Prediction(shape, [_cumulative(parameters_of(dist)[0])], _category)
    is_mixture = kind(dist.owner.op) in MIXTURES
    if is_mixture and _set_valued_in(dist.owner.inputs[1], structure):
        return _mixture(dist, name, shape, structure)
    try:
        noise = read_noise(dist, name, shape, structure)
    except NoRows:
        return _generated(dist, name, shape, structure, searchable)
    if is_a(dist, pm.NegativeBinomial):
        first, second = (_set_valued_in(parameter, structure) for parameter in noise.parameters)
        if set(first) & set(second):
            return _by_mean(name, noise, shape)
    varying = [parameter for parameter in noise.parameters if _set_valued_in(parameter, structure)]
    if is_mixture and sum(math.prod(structure.shape(parameter)) for parameter in varying) > 1:
        return _mixture(dist, name, shape, structure)
    # The box of several parameters is wider than the set, so bound the reading itself if possible.
    if searchable and len(varying) > 1:
        draw = pt.tensor(dtype="float64", shape=shape)
        with suppress(NotImplementedError):
            graphs = [closed_quantile(dist, draw), *scale_of(dist)]
            return Prediction(shape, graphs, partial(_as_bounded, name), {draw: shape})

    def finish(bounds: list[Array], scores: Array, rng: np.random.Generator) -> Array:
        levels = scores.reshape(len(scores), -1)
        if isinstance(dist.owner.op, ImpreciseNoiseRV):
            # Imprecise noise draws an interval, which is added to the range of the location.
            least, greatest, _ = noise.law.draw(levels.shape, rng)
            low, high = (as_rows(bounds[0][..., end], shape) for end in (0, 1))
            return np.stack([low + least, high + greatest], axis=-1).reshape(*scores.shape, 2)
        assert isinstance(noise.law, Latent)
        levels = noise.law.from_probit(levels)
        return _readings(name, Box.of(noise, shape, bounds, rng), levels).reshape(*scores.shape, 2)

    # The first free variable stands in when the noise has no parameters, to give the count of sets.
    return Prediction(shape, noise.parameters or structure.free[:1], finish)


def _set_valued_in(graph: Variable, structure: Structure) -> list[Variable]:
    """Return the variables by which a graph can vary over a set."""
    return depends_on([graph], structure.set_valued, structure.observed)


def _by_mean(name: str, noise: Noise, shape: tuple[int, ...]) -> Prediction:
    """Predict a negative binomial that was given by its mean and its shape.

    PyMC holds a chance in place of the mean. That chance follows the shape, so the box of the two
    would allow means that lie far outside the set.
    """
    size, chance = noise.parameters

    def finish(bounds: list[Array], scores: Array, *_: Any) -> Array:
        assert isinstance(noise.law, Latent)
        if (bounds[0][..., 1] <= 0).any():
            raise _invalid(name)
        return ranges_by_mean(noise, shape, bounds[0], bounds[1], noise.law.from_probit(scores))

    return Prediction(shape, [size, _mean_in(size, chance)], finish)


def _mean_in(size: Variable, chance: Variable) -> Variable:
    """Return a negative binomial's mean, if possible as the graph that PyMC was given.

    A formula in which the shape cancels would be far slower to bound.
    """

    def operands(graph: Variable, name: str) -> list[Variable]:
        graph = bare(graph)
        return [*map(bare, graph.owner.inputs)] if made_by(graph) == name else []

    def bare(graph: Variable) -> Variable:
        is_padded = made_by(graph) == "DimShuffle" and graph.owner.op.is_left_expand_dims
        return bare(graph.owner.inputs[0]) if is_padded else graph

    # PyMC 5 writes n / (mu + n), and PyMC 6 the sigmoid of log(n) - log(mu).
    match operands(chance, "TrueDiv"), operands(chance, "Sigmoid"):
        case [top, total], _ if top is bare(size) and operands(total, "Add")[1:] == [top]:
            return operands(total, "Add")[0]
        case _, [odds] if len(logs := operands(odds, "Sub")) == 2:
            top, mean = (operands(own, "Log") for own in logs)
            if top == [bare(size)] and mean:
                return mean[0]
    return size * (1 - chance) / chance


def _as_bounded(name: str, bounds: list[Array], *_: Any) -> Array:
    """Finish readings that were bounded directly. Further `bounds` are of scales, to check."""
    readings, *scales = bounds
    if any((scale < 0).any() for scale in scales):
        raise _invalid(name)
    return readings


def _invalid(name: str) -> ValueError:
    return ValueError(
        f"The distribution of '{name}' has invalid parameters in some sets, so it cannot be "
        "predicted. Check the new inputs."
    )


def _generated(
    dist: Variable, name: str, shape: tuple[int, ...], structure: Structure, searchable: bool
) -> Prediction:
    """Predict a distribution with no cdf from the graph that draws it, or raise if that fails."""
    with suppress(NotImplementedError):
        generation = ReparameterisedDraw(dist, structure)
        if searchable:
            return Prediction(
                shape, [generation.graph], partial(_as_bounded, name), generation.noise
            )
    raise ValueError(
        f"'{name}' has no cdf, and its draws cannot be written as a function of noise here, so its "
        "readings cannot be bounded. Leave it out with `var_names`, or write a reading as a "
        "Deterministic of the parameters and a precise noise variable."
    )


def _cumulative(weights: Variable) -> Variable:
    """Return the cdf of some categories' weights, without its last value, which is 1."""
    return pt.cumsum(weights, axis=-1)[..., :-1]


def _category(bounds: list[Array], scores: Array, *_: Any) -> Array:
    """Return the first and last category that each score can fall in, given the cdf's ranges."""
    (cdf,) = bounds
    cdf = cdf[:, *[None] * (scores.ndim + 2 - cdf.ndim)]
    # The category is the number of cdf values below the level, so the upper cdf gives the first.
    return (cdf[..., ::-1] < special.ndtr(scores)[..., None, None]).sum(-2, dtype=float)


def _mixture(dist: Variable, name: str, shape: tuple[int, ...], structure: Structure) -> Prediction:
    """Predict a mixture, as the hull of the readings of every component that may be picked.

    One draw picks the component. The weights may vary over a set, so it picks a range of them. All
    the components share a second draw as their noise.
    """
    _, weights, *components = dist.owner.inputs
    size = structure.shape(weights)[-1]
    # PyMC holds the components as a list, or as one distribution with a last axis for them.
    part_shape = (*shape, size) if len(components) == 1 else shape
    parts = [_predict(component, name, part_shape, structure, False) for component in components]
    stops = np.cumsum([1] + [len(part.graphs) for part in parts])

    def finish(bounds: list[Array], scores: Array, rng: np.random.Generator) -> Array:
        picked = _category(bounds[:1], rng.standard_normal(scores.shape))[..., None, :]
        scores = scores if part_shape == shape else np.repeat(scores[..., None], size, axis=-1)
        part_bounds = [
            part.finish(bounds[start:stop], scores, rng)
            for part, start, stop in zip(parts, stops, stops[1:], strict=False)
        ]
        ends = np.stack(part_bounds, axis=-2) if part_shape == shape else part_bounds[0]
        possible = (picked[..., 0] <= np.arange(size)) & (np.arange(size) <= picked[..., 1])
        # With the upper ends negated, one minimum over the components gives both ends of the hull.
        signed = np.where(possible[..., None], ends * SIGNS, np.inf)
        return signed.min(-2) * SIGNS

    return Prediction(shape, [_cumulative(weights), *[g for p in parts for g in p.graphs]], finish)


def _readings(name: str, box: Box, levels: Array) -> Array:
    """Bound the readings over the box of their parameters; that errs outward if several vary."""
    if box.count > MOST_AXES:
        raise ValueError(
            f"Each row of '{name}' has {box.count} set-valued parameters, and readings can be "
            f"predicted with at most {MOST_AXES}. Write the reading as a Deterministic of those "
            "and of a precise noise variable."
        )
    ends = np.concatenate(
        [quantile_ranges(box[part], levels[part]) for part in chunks(*levels.shape)]
    )
    if (ends[..., 0] > ends[..., 1]).any():
        raise _invalid(name)
    return np.exp(ends) if box.noise.logged else ends


def fitted_readings(
    chosen: Sequence[Variable], fitted: Structure, now: Structure, new: Sequence[Variable]
) -> dict[str, FittedRows]:
    """Return the fitted data of the observed variables whose inputs have not changed.

    Only these can be compared with their predictions. `fitted` and `now` are the model's structure
    with the fit's data and with the present data, and `new` are the inputs that differ.
    """
    readings = {}
    for rv in chosen:
        if rv in now.observed and not changed_inputs(rv, now, new):
            shape = now.shape(rv)
            ends = uncensored(*split_observed(rv, fitted))[1:]
            if shape == fitted.shape(rv) and not any(map(is_random, ends)):
                values = evaluate([*ends, counts_of(rv)], fitted.givens)
                lower, upper, counts = (np.broadcast_to(own, shape) for own in values)
                readings[rv.name] = FittedRows(np.stack([lower, upper], axis=-1), counts)
    return readings
