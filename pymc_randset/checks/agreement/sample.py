"""Some draws of the cloud in the variables' own units, and where each row lies in its noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_randset.common import Array
from pymc_randset.graph.batch import depends_on
from pymc_randset.model.fit import Fit, RowParameters
from pymc_randset.model.forward import ForwardModel
from pymc_randset.model.rows import Readings, read_rows
from pymc_randset.model.structure import flatten
from pymc_randset.sources.rows import Rows

#: Draws times rows. Few rows need every draw, to see a fit without one of them; among many rows
#: no single one matters, and a few draws do.
_BUDGET = 2**19
_FEWEST_DRAWS = 9
#: The calls of a black box whose responses were not stored.
_MOST_CALLS = 256
#: A row has at least this width on the latent scale, as a share of its place; far out in a tail,
#: an exact row's is lost to rounding.
_LEAST_WIDTH = 1e-9


@dataclass
class Group:
    """An observed variable's rows, and their ends on the probit scale: (draws, rows)."""

    readings: Readings
    low: Array
    high: Array
    #: The same ends at any points of the sampler.
    at: Callable[[Array], tuple[Array, Array]]


@dataclass
class Sample:
    #: The draws as the sampler's points, and as the free variables, flattened.
    z: Array
    values: Array
    #: The free variables at all the draws that these were taken from.
    every: Array
    #: The parameters of the rows that bear on set-valued variables, at those draws.
    parameters: list[Array]
    groups: list[Group]
    #: The observed variables that have no cdf.
    unread: list[str]


def take_sample(fit: Fit, rng: np.random.Generator, moved: Array | None = None) -> Sample | None:
    """Return draws that all the sources allow, or None if there are none.

    They are taken from the cloud, or from the `moved` points that stand in for it.
    """
    structure, problem = fit.structure, fit.problem
    others, unread = [], [term.name for term in fit.densities]
    for rv in [rv for rv in fit.others if rv in structure.observed]:
        try:
            others.append(read_rows(rv, structure))
        except ValueError:
            unread.append(rv.name)
    size = problem.size - problem.d + sum(r.ends.shape[1] for r in others)
    count = max(_BUDGET // max(size, 1), _FEWEST_DRAWS)
    if fit.traits.expensive and not (fit.has_stored_responses and not others):
        count = min(count, _MOST_CALLS)
    index = rng.permutation(len(fit.pilot if moved is None else moved))[:count]
    if moved is None:
        every = flatten([v[fit.usable] for v in fit.values], len(fit.pilot))
        z, parameters = fit.pilot[index], fit.parameters_at(index)
    else:
        every = flatten(fit.coordinates.values(moved), len(moved))
        z, parameters = moved[index], problem.forward(moved[index])
    parameters = [np.broadcast_to(p, (len(index), *p.shape[1:])) for p in parameters]
    groups = [
        Group(
            readings, *_probits(rows, parameters, len(z)), partial(_at, fit, rows, problem.forward)
        )
        for readings, rows in zip(fit.readings, problem.rows, strict=False)
    ]
    for readings in others:
        noise = readings.noise
        function = ForwardModel(
            structure.function(noise.parameters),
            fit.coordinates,
            [f"'{readings.name}'"] * len(noise.parameters),
            may_overflow=True,
        )
        forward = RowParameters(function, readings.parameter_shapes)
        at = partial(_at, fit, readings.rows(0, forward(z[:1])), forward)
        groups.append(Group(readings, *at(z), at))
    # Under bounded noise the cloud spills over the limits.
    allowed = np.ones(len(index), bool)
    for group in groups:
        allowed &= (group.high > group.low).all(1)
    if not allowed.any():
        return None
    groups = [replace(g, low=g.low[allowed], high=g.high[allowed]) for g in groups]
    parameters = [p[allowed] for p in parameters]
    return Sample(z[allowed], every[index[allowed]], every, parameters, groups, unread)


def _probits(rows: Rows, parameters: list[Array], count: int) -> tuple[Array, Array]:
    constraints = np.broadcast_to(rows.constraints(parameters), (count, *rows.ends.shape))
    low, high = rows.law.probits(constraints[:, 1], constraints[:, 0])
    least = low + _LEAST_WIDTH * (1 + np.abs(low))
    return low, np.where(np.isfinite(low) & np.isfinite(high), np.maximum(high, least), high)


def _at(fit: Fit, rows: Rows, forward: Callable, z: Array) -> tuple[Array, Array]:
    return _probits(rows, forward(fit.problem.within_hull(z)), len(z))


def fits_a_spread(fit: Fit, sample: Sample) -> bool:
    """Whether some noise has a second parameter that the fit may move, such as a scale."""
    free, observed = fit.structure.free, fit.structure.observed
    return any(
        sum(bool(depends_on([p], free, observed)) for p in group.readings.noise.parameters) > 1
        for group in sample.groups
    )
