"""Prepare the draws that both checks of agreement work from.

They are a random subset of the pilot draws. For each, we keep the free variables in their own
units, and where every row lies in its noise. A row's cdf maps its ends to an interval of a standard
normal latent (the probit scale), so rows of any distribution can be judged alike.
"""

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

#: The number of draws times the number of rows. Few rows need every draw, to see a fit without one
#: of them; among many rows no single one matters, and a few draws do.
_BUDGET = 2**19
#: This many draws are taken however many rows there are.
_FEWEST_DRAWS = 9
#: The most draws at which an expensive model is run, if its stored responses do not suffice.
_MOST_CALLS = 256
#: A row's interval on the probit scale is at least this share of ``1 + abs(low)`` wide. Far out in
#: a tail, an exact row's width would otherwise be lost to rounding.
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
    """Some draws that every row allows, with all that the checks need to know of them."""

    #: (draws, coordinates): the draws as the sampler's points, whose precise part is unconstrained.
    z: Array
    #: The same draws as the free variables in their own units, flattened.
    values: Array
    #: Like `values`, for all the draws that these were taken from.
    every: Array
    #: The parameters of the rows that bear on set-valued variables, at the draws `z`.
    parameters: list[Array]
    #: One for each observed variable that has a cdf.
    groups: list[Group]
    #: The observed variables that have no cdf.
    unread: list[str]


def take_sample(fit: Fit, rng: np.random.Generator, moved: Array | None = None) -> Sample | None:
    """Return draws that all the sources allow, or None if there are none.

    They are taken from the pilot draws, or from the `moved` points that stand in for those.
    """
    structure, problem = fit.structure, fit.problem
    # Rows that bear only on precise variables are not among the fit's rows, but are checked too.
    others, unread = [], [term.name for term in fit.densities]
    for rv in [rv for rv in fit.precise_terms if rv in structure.observed]:
        try:
            others.append(read_rows(rv, structure))
        except ValueError:
            unread.append(rv.name)
    row_count = problem.size - problem.d + sum(r.ends.shape[1] for r in others)
    # Take as many draws as the budget allows.
    count = max(_BUDGET // max(row_count, 1), _FEWEST_DRAWS)
    if fit.traits.expensive and not (fit.has_stored_responses and not others):
        count = min(count, _MOST_CALLS)
    index = rng.permutation(len(fit.pilot if moved is None else moved))[:count]
    if moved is None:
        every = flatten([v[fit.usable] for v in fit.values], len(fit.pilot))
        z, parameters = fit.pilot[index], fit.parameters_at(index)
    else:
        every = flatten(fit.coordinates.values(moved), len(moved))
        z, parameters = moved[index], problem.forward(moved[index])
    # Put the rows on the probit scale: first the fit's own, and then the others.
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
    # Under bounded noise, some pilot draws lie beyond the limits that the readings set.
    allowed = np.ones(len(index), bool)
    for group in groups:
        allowed &= (group.high > group.low).all(1)
    if not allowed.any():
        return None
    # Keep the draws at which every row has some chance.
    groups = [replace(g, low=g.low[allowed], high=g.high[allowed]) for g in groups]
    parameters = [p[allowed] for p in parameters]
    return Sample(z[allowed], every[index[allowed]], every, parameters, groups, unread)


def _probits(rows: Rows, parameters: list[Array], count: int) -> tuple[Array, Array]:
    """Return the rows' lower and upper ends on the probit scale, each (count, rows)."""
    constraints = np.broadcast_to(rows.constraints(parameters), (count, *rows.ends.shape))
    low, high = rows.law.probits(constraints[:, 1], constraints[:, 0])
    least = low + _LEAST_WIDTH * (1 + np.abs(low))
    return low, np.where(np.isfinite(low) & np.isfinite(high), np.maximum(high, least), high)


def _at(fit: Fit, rows: Rows, forward: Callable, z: Array) -> tuple[Array, Array]:
    """Return `_probits` at the sampler's points `z`, moved to within the priors' ends."""
    return _probits(rows, forward(fit.problem.within_hull(z)), len(z))


def fits_a_spread(fit: Fit, sample: Sample) -> bool:
    """Whether some noise has a second parameter that the fit may move, such as a scale."""
    free, observed = fit.structure.free, fit.structure.observed
    return any(
        sum(bool(depends_on([p], free, observed)) for p in group.readings.noise.parameters) > 1
        for group in sample.groups
    )
