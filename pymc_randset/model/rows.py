"""Read an observed variable as rows of random constraints.

Under row evidence each reading is a source of its own. A reading in ``[a, b]`` whose distribution
has the cdf F allows the parameters at which ``F(a-) <= u <= F(b)``, for one uniform draw u (Hoang
and Matthies 2018; "Evidence as random constraints" in docs/explanation/method.md).

Applying an increasing function to all three terms leaves that set as it is. So each family gets the
scale on which its constraints are simplest, and the draw on that scale is the row's *latent*. For a
normal the latent is standard normal, and it must lie between ``(a - mu) / sigma`` and
``(b - mu) / sigma``, which are affine in mu. A family with no such form uses the logit of its cdf
and a logistic latent, which keeps both tails accurate.

An exact reading of a continuous variable is the limit of a narrow interval, and is given a small
width. `read_terms` is the entry point. It yields `Readings`, each of which joins a `Noise` with the
rows' ends, and which `Readings.rows` turns into the samplers' `Rows`.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from scipy import special

from pymc_randset.common import Array
from pymc_randset.distributions.censored import (
    CorrelatedRV,
    GivenSharedRV,
    ImpreciseNoiseRV,
    IntervalCensoredRV,
    check_counts,
    check_rows,
    where_counted,
)
from pymc_randset.graph.affine import AFFINE, CONSTANT, degrees
from pymc_randset.graph.batch import BatchFunction, depends_on, evaluate
from pymc_randset.graph.families import is_a
from pymc_randset.graph.named import plain_distribution
from pymc_randset.graph.operations import has_dims, without_dims
from pymc_randset.graph.probability import (
    is_discrete,
    is_distribution,
    just_below,
    log_tails,
    uncensored,
)
from pymc_randset.graph.rowwise import rowwise
from pymc_randset.graph.rules import kind
from pymc_randset.graph.twins import value_numbers
from pymc_randset.model.structure import Structure
from pymc_randset.numerics.arrays import distinct
from pymc_randset.sets.base import law_of
from pymc_randset.sources.counted import CountedLaw
from pymc_randset.sources.curve import invert
from pymc_randset.sources.inverse import invert_counts, invert_logits
from pymc_randset.sources.laws import GUMBEL, LOGISTIC, NORMAL, Latent, Law
from pymc_randset.sources.rows import Masses, Rows

#: An exact reading gets this width, as a share of its distribution's interquartile range.
EXACT_WIDTH = 1e-5
#: The `Rows.cost` of a cdf that is evaluated as a graph; standardising a value costs 1.
_GRAPH_COST = 40
#: From this many rows on, identical ones are merged if that halves their number.
_MANY_ROWS = 64


class NoRows(ValueError):
    """A term of the likelihood that cannot be read as rows."""


@dataclass
class Noise:
    """How an observed variable's values depend on its parameters."""

    #: The law of each row's latent.
    law: Law
    #: The graphs of the parameters, in the order in which `transform` takes them.
    parameters: list[Variable]
    #: From ``(values, *parameters)`` to the latent's scale, increasing in the values.
    transform: Callable[..., Array]
    #: Whether the transform is affine in the first parameter.
    located: bool = False
    #: Whether `transform` and `quantile` deal in the logs of the values.
    logged: bool = False
    #: Whether the parameters broadcast against the rows, so that a row can be evaluated alone.
    elementwise: bool = True
    #: Whether every quantile is known to be monotone in each parameter.
    monotone: bool = True
    #: Whether its values are whole numbers.
    whole: bool = False
    #: As `Rows.cost`.
    cost: int = 1
    #: ``(values, *parameters)`` to the log-density, which is quicker than two transforms.
    log_density: Callable[..., Array] | None = None

    def latent(self, values: Array, parameters: Sequence[Array], shape: tuple[int, ...]) -> Array:
        """Return the latent at `values`, (points, ends, rows), under batches of the parameters."""
        rows = Rows(
            self.law, values, list(range(len(parameters))), self.transform, self.elementwise
        )
        return rows.constraints(
            [as_rows(p, shape if self.elementwise else None) for p in parameters]
        )

    def quantile(self, levels: Array, parameters: Sequence[Array], shape: tuple[int, ...]) -> Array:
        """Return the values at which the transform reaches `levels`; both are (points, rows).

        The levels are on the latent's scale. A closed form is used if there is one, then a solver
        that works row by row, and bisection as the last resort.
        """
        if self.transform is _standardise:
            location, scale = (as_rows(p, shape) for p in parameters)
            return location + np.where(scale > 0, scale, np.nan) * levels
        if self.transform is _weibull:
            power, scale = (as_rows(p, shape) for p in parameters)
            return np.log(scale) + levels / np.where(power > 0, power, np.nan)
        tables = [as_rows(p, shape) for p in parameters] if self.elementwise else None
        if tables is not None and self.whole:
            return invert_counts(self.transform, levels, tables)
        if tables is not None and self.log_density:
            return invert_logits(self.transform, self.log_density, levels, tables)
        return invert(lambda values: self.latent(values, parameters, shape), levels[:, None])[:, 0]


def as_rows(value: Array, shape: tuple[int, ...] | None) -> Array:
    """Broadcast a batch of one parameter to the rows' `shape`, and flatten it to (points, rows).

    A parameter that all rows share stays (points, 1). With no `shape` it is returned as it is.
    """
    if shape is None:
        return value
    if value[0].size > 1 and value.shape[1:] != shape:
        padded = value.reshape(len(value), *[1] * (len(shape) - value.ndim + 1), *value.shape[1:])
        value = np.broadcast_to(padded, (len(value), *shape))
    return value.reshape(len(value), -1)


def _standardise(values: Array, location: Array, scale: Array) -> Array:
    return (values - location) * np.where(scale > 0, 1 / scale, np.nan)


def _normal_density(values: Array, location: Array, scale: Array) -> Array:
    return -0.5 * _standardise(values, location, scale) ** 2 - np.log(np.sqrt(2 * np.pi) * scale)


def _bernoulli(values: Array, logit: Array) -> Array:
    """Return the logit of a Bernoulli cdf, given the logit of the chance of a 1."""
    return np.where(values < 0, -np.inf, np.where(values < 1, -logit, np.inf))


def _weibull(log_values: Array, shape: Array, scale: Array) -> Array:
    """Return ``log(-log(1 - F))`` for a Weibull cdf F, which is the scale of a Gumbel latent."""
    return np.where(shape > 0, shape, np.nan) * (log_values - np.log(scale))


def _logit(tails: BatchFunction, values: Array, *parameters: Array) -> Array:
    # The graph is elementwise in scalars, so its "batches" may have any shapes that broadcast.
    return np.subtract(*tails(values, *parameters))


def _logit_of_all_rows(
    tails: BatchFunction, shape: tuple[int, ...], values: Array, *parameters: Array
) -> Array:
    """Return the logit of a cdf that is not elementwise, as (points, ends, rows).

    `values` are (ends, rows) or (points, ends, rows). The graph takes arrays of the variable's own
    `shape`, so it is called once for each end.
    """
    count = max([len(values) if values.ndim == 3 else 1, *map(len, parameters)])
    parameters = tuple(np.broadcast_to(p, (count, *p.shape[1:])) for p in parameters)
    ends = [
        np.broadcast_to(end.reshape(-1, *shape), (count, *shape))
        for end in np.moveaxis(values, -2, 0)
    ]
    return np.stack(
        [np.subtract(*tails(end, *parameters)).reshape(count, -1) for end in ends], axis=1
    )


def _first_output(function: BatchFunction, values: Array, *parameters: Array) -> Array:
    return function(values, *parameters)[0]


def _rowwise_noise(dist: Variable, structure: Structure) -> Noise | None:
    """Return the noise of a distribution whose cdf is elementwise in its parameters, or None."""
    if (formulas := rowwise(dist, structure.shape)) is None:
        return None
    parameters = formulas.parameters
    if is_a(dist, pm.Normal) or is_a(dist, pm.LogNormal):
        return Noise(
            NORMAL,
            parameters,
            _standardise,
            located=True,
            logged=is_a(dist, pm.LogNormal),
            log_density=_normal_density,
        )
    if is_a(dist, pm.Logistic):
        return Noise(LOGISTIC, parameters, _standardise, located=True)
    if is_a(dist, pm.Weibull):
        return Noise(GUMBEL, parameters, _weibull, logged=True)
    if (
        is_a(dist, pm.Bernoulli)
        and (node := parameters[0].owner)
        and kind(getattr(node.op, "scalar_op", node.op)) == "Sigmoid"
    ):
        return Noise(LOGISTIC, [node.inputs[0]], _bernoulli, located=True)
    # No closed form: use the logit of the cdf, as a graph of scalars.
    value, *inputs = (pt.dscalar() for _ in range(1 + len(parameters)))
    tails = BatchFunction([value, *inputs], formulas.tails(value, inputs))
    density = BatchFunction([value, *inputs], [formulas.logp(value, inputs)])
    return Noise(
        LOGISTIC,
        parameters,
        partial(_logit, tails),
        monotone=formulas.monotone,
        cost=_GRAPH_COST,
        log_density=partial(_first_output, density),
    )


def _varying_inputs(dist: Variable, structure: Structure) -> list[Variable]:
    """Return the inputs that depend on a model's random variables, also of inner distributions."""
    inputs: list[Variable] = []
    for value in dist.owner.inputs:
        if is_distribution(value) and value not in structure.model.basic_RVs:
            inputs += _varying_inputs(value, structure)
        elif depends_on([value], structure.model.basic_RVs):
            inputs.append(value)
    return list(dict.fromkeys(inputs))


def _other_noise(dist: Variable, shape: tuple[int, ...], structure: Structure) -> Noise:
    """Return the noise of any distribution with a cdf, evaluated for all its rows at once."""
    inputs = _varying_inputs(dist, structure)
    input_degrees = degrees(inputs, structure.free, structure.observed)
    parameters = [v for v, degree in zip(inputs, input_degrees, strict=True) if degree != CONSTANT]
    fixed = [v for v in inputs if v not in parameters]
    stand_ins = {v: v.type() for v in parameters}
    # An input that is constant in the free variables can be evaluated once, at any point.
    values = structure.function(fixed)(*[np.ones((1, *s)) for s in structure.shapes])
    stand_ins |= {
        v: v.type.filter_variable(pt.constant(value[0]))
        for v, value in zip(fixed, values, strict=True)
    }
    value = pt.tensor(dtype="float64", shape=shape)
    tails = log_tails(clone_replace(dist, stand_ins) if stand_ins else dist, value)
    data = {k: v for k, v in structure.givens.items() if k.owner is None}
    function = BatchFunction([value, *[stand_ins[v] for v in parameters]], tails, data)
    return Noise(
        LOGISTIC,
        parameters,
        partial(_logit_of_all_rows, function, shape),
        elementwise=False,
        monotone=False,
        cost=_GRAPH_COST,
    )


def read_noise(dist: Variable, name: str, shape: tuple[int, ...], structure: Structure) -> Noise:
    """Return the noise of the observed variable `name`, or raise `NoRows` if it has no cdf.

    For imprecise noise the latent is a draw of the noise's random set, and the transform gives the
    residual.
    """
    if isinstance(dist.owner.op, ImpreciseNoiseRV):
        noise, mu = dist.owner.inputs[:2]
        return Noise(law_of(noise.owner.op.sets), [mu], np.subtract, located=True)
    try:
        if has_dims(dist):
            raise NotImplementedError
        noise = _rowwise_noise(dist, structure) or _other_noise(dist, shape, structure)
        return replace(noise, whole=is_discrete(dist))
    except NotImplementedError:
        raise NoRows(
            f"The observed variable '{name}' depends on a set-valued variable but is multivariate "
            "or has no cdf, so row evidence cannot use it. Use independent rows of a distribution "
            "with a `logcdf`, or for correlated rows rs.IntervalCensored with pm.MvNormal.dist."
        ) from None


@dataclass
class Readings:
    """An observed variable's noise and rows."""

    name: str
    noise: Noise
    shape: tuple[int, ...]
    #: (2, rows): the values whose cdfs bound each row's latent from above and below.
    ends: Array
    #: Which rows are exact readings of a continuous variable.
    exact: Array
    continuous: bool
    #: How many readings each row stands for.
    counts: Array
    #: Whether the constraints are affine in the set-valued variables, with the precise ones fixed.
    affine: bool = field(default=False)
    #: Whether they are affine in all the free variables, so that their gradients are constant.
    has_constant_gradients: bool = field(default=False)

    def __post_init__(self) -> None:
        #: Identical rows may be merged. For each row that is left, these give its first place in
        #: the data, whose shape is kept here, and the number of rows that it stands for.
        self.given_shape = self.shape
        self.places, self.copies = np.arange(len(self.counts)), np.ones(len(self.counts), int)

    @property
    def parameter_shapes(self) -> list[tuple[int, ...] | None]:
        """What `as_rows` needs for each of the noise's parameters."""
        return [self.shape if self.noise.elementwise else None] * len(self.noise.parameters)

    def rows(self, first: int, typical: Sequence[Array]) -> Rows:
        """Return the rows in the samplers' form.

        `typical` holds all the forward function's outputs at one point, and this variable's
        parameters are the outputs from `first` onward. Exact rows are widened here, which also
        updates this object.
        """
        noise, outputs = self.noise, list(range(first, first + len(self.noise.parameters)))
        rows = Rows(
            noise.law, self.ends.copy(), outputs, noise.transform, noise.elementwise, noise.cost
        )
        # The probability of a row that holds a single value is its density times its width, which
        # costs far less than two cdfs.
        is_point = self.exact if self.continuous else self.ends[0] == self.ends[1] + 1
        is_point = is_point & np.isfinite(self.ends[0])
        if self.continuous:
            self.exact = _widen(rows, typical, self.exact)
        if noise.log_density and is_point.any():
            widths = -np.diff(rows.ends[:, is_point], axis=0)
            masses = Masses(is_point, self.ends[:1, is_point], np.log(widths), noise.log_density)
            rows = replace(rows, masses=masses)
        is_counted = (self.counts > 1).any()
        if not (is_counted and isinstance(rows.law, Latent)):
            return rows
        return replace(rows, law=CountedLaw(rows.law, self.counts))

    def merge(self, structure: Structure) -> None:
        """Turn rows with the same ends and parameters into one with a count, if they are many."""
        noise, most = self.noise, len(self.counts) // 2
        if not (noise.elementwise and isinstance(noise.law, Latent)) or 2 * most < _MANY_ROWS:
            return
        columns = [*self.ends, self.exact]
        if len(distinct(np.column_stack(columns))[0]) > most:
            return
        numbers = value_numbers(noise.parameters, structure.free, structure.givens, structure.shape)
        columns += [
            np.broadcast_to(as_rows(n[None], self.shape)[0], len(self.counts)) for n in numbers
        ]
        first, inverse = distinct(np.column_stack(columns))
        if len(first) > most:
            return
        parameters = [
            graph if own.size == 1 else pt.broadcast_to(graph, self.shape).ravel()[first]
            for graph, own in zip(noise.parameters, numbers, strict=True)
        ]
        self.noise, self.shape = replace(noise, parameters=parameters), (len(first),)
        self.places, self.copies = first, np.bincount(inverse)
        self.counts = np.bincount(inverse, self.counts)
        self.ends, self.exact = self.ends[:, first], self.exact[first]


def _widen(rows: Rows, typical: Sequence[Array], exact: Array) -> Array:
    """Give the exact rows a small width, in place, and return which rows were widened.

    An interval so narrow that rounding would spoil its probability counts as exact too. The width
    is `EXACT_WIDTH` of the interquartile range at the `typical` parameters, so it does not depend
    on the readings' units.
    """

    def latent_at(values: Array) -> Array:
        return Rows(
            rows.law, values, rows.parameters, rows.transform, rows.elementwise
        ).constraints(typical)[0]

    narrow = exact | (-np.diff(latent_at(rows.ends), axis=0)[0] < EXACT_WIDTH / 100)
    if narrow.any():
        assert isinstance(rows.law, Latent)
        levels = rows.law.from_probit(special.ndtri([[0.75], [0.25]]))
        middle = rows.ends.mean(0)
        quartiles = invert(latent_at, np.broadcast_to(levels, rows.ends.shape))
        half_width = np.maximum(EXACT_WIDTH * (quartiles[0] - quartiles[1]) / 2, 1e-300)
        # Near the edge of the support even that width may hold much of the probability. Shrink it
        # until it is narrow on the latent's scale too, but keep it several floats wide.
        for _ in range(12):
            half_width = np.maximum(half_width, 8 * np.spacing(np.abs(middle)))
            ends = middle + [[1], [-1]] * half_width
            too_wide = narrow & ~(-np.diff(latent_at(ends), axis=0)[0] < 100 * EXACT_WIDTH)
            if not too_wide.any():
                break
            half_width = np.where(too_wide, half_width / 30, half_width)
        rows.ends[:, narrow] = np.stack(
            [np.maximum(ends[0], rows.ends[0]), np.minimum(ends[1], rows.ends[1])]
        )[:, narrow]
    return narrow


def split_observed(rv: Variable, structure: Structure) -> tuple[Variable, Variable, Variable]:
    """Return the distribution behind an observed variable, and the ends of its readings."""
    if isinstance(rv.owner.op, ImpreciseNoiseRV):
        return rv, *rv.owner.inputs[-2:]
    if isinstance(rv.owner.op, IntervalCensoredRV):
        return rv.owner.inputs[0], *rv.owner.inputs[-2:]
    value = without_dims(structure.model.rvs_to_values[rv]).astype("float64")
    with suppress(NotImplementedError):
        rv = plain_distribution(rv)
    return rv, value, value


def read_terms(
    terms: Sequence[Variable], structure: Structure
) -> tuple[list[Readings], dict[Variable, str]]:
    """Return the terms that can be read as rows, and for each of the others why it cannot."""
    readings, refusals = [], {}
    for term in terms:
        try:
            readings.append(read_rows(term, structure))
        except NoRows as error:
            refusals[term] = f"{error} Or pass evidence='likelihood', which needs only a density."
    return readings, refusals


def read_rows(rv: Variable, structure: Structure) -> Readings:
    """Return an observed variable as `Readings`.

    It raises `NoRows` for a term that only likelihood evidence can use, and a plain ValueError for
    readings that are invalid under either evidence.
    """
    if rv in structure.model.potentials:
        raise NoRows(
            f"The Potential '{rv.name}' depends on the set-valued "
            f"'{structure.set_valued_parents(rv)[0].name}', and row evidence cannot use a "
            "log-density that has no cdf. State it as an observed variable with a cdf, such as "
            "IntervalCensored, or as part of the random set."
        )
    if kind(rv.owner.op) == "MinibatchRandomVariable":
        raise NoRows(
            f"'{rv.name}' has a `total_size`, and row evidence cannot use rows that stand for "
            "others. Give all the rows, and leave `total_size` out."
        )
    if isinstance(rv.owner.op, CorrelatedRV):
        raise NoRows(
            f"The correlations of the noise of '{rv.name}' depend on a set-valued variable, which "
            "row evidence cannot use. Give that variable an ordinary prior; the deviations may "
            "stay set-valued."
        )
    # Find the rows' ends and counts, and the shape that they share with the distribution.
    dist, lower, upper = split_observed(rv, structure)
    dist = rv.owner.inputs[1] if isinstance(rv.owner.op, GivenSharedRV) else dist
    counts = pt.ones(())
    if isinstance(rv.owner.op, IntervalCensoredRV | ImpreciseNoiseRV):
        counts = rv.owner.inputs[-3]
        lower, upper = where_counted(counts, lower, upper)
    *given_ends, counts = evaluate([lower, upper, counts], structure.givens)
    # The stand-in for intervals has the rows' shape already, which spares a black box a call.
    shaped_like_rows = rv if lower is upper else structure.model.rvs_to_values[rv]
    shapes = [structure.shape(shaped_like_rows), *[end.shape for end in given_ends]]
    try:
        shape = np.broadcast_shapes(*shapes)
        check_rows(given_ends)
        check_counts(counts)
        counts = np.maximum(np.broadcast_to(counts, shape).ravel(), 1.0)
    except ValueError as error:
        raise ValueError(f"'{rv.name}' has readings that do not fit: {error}") from None
    # A reading at a limit of pm.Censored is a half-line for the distribution under it.
    dist, lower, upper = uncensored(dist, lower, upper)
    if depends_on([lower, upper], structure.free):
        raise NoRows(
            f"The censoring limits of '{rv.name}' are random, which row evidence cannot use. "
            "Give fixed limits."
        )
    noise = read_noise(dist, rv.name, shape, structure)
    imprecise = isinstance(dist.owner.op, ImpreciseNoiseRV)
    if imprecise and (counts > 1).any():
        raise NoRows(
            f"'{rv.name}' has `counts` and a random set as its noise, and row evidence cannot use "
            "the two together. Give each reading a row of its own, with np.repeat."
        )
    # An interval includes its lower end, so the cdf is taken just below that.
    below = lower if imprecise else just_below(dist, lower)
    high, low, least = (
        np.broadcast_to(end, shape).ravel()
        for end in evaluate([upper, below, lower], structure.givens)
    )
    continuous = not imprecise and not is_discrete(dist)
    ends = np.stack([high, low] if continuous or imprecise else [np.floor(high), low])
    if noise.logged:
        ends = np.log(np.maximum(ends, 0))
    exact = continuous & (least == high) & np.isfinite(ends[0])
    readings = Readings(rv.name, noise, shape, ends, exact, continuous, counts)
    # The samplers have shortcuts for affine constraints. Those need an affine location, and other
    # parameters that do not vary.
    if noise.located:
        held = structure.observed
        readings.affine, readings.has_constant_gradients = (
            location <= AFFINE and not any(others)
            for location, *others in (
                degrees(noise.parameters, structure.set_valued, held + structure.precise),
                degrees(noise.parameters, structure.free, held),
            )
        )
    readings.merge(structure)
    return readings
