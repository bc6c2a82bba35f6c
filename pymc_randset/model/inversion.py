"""Write a distribution's values as a function of standard normal scores, and find those scores.

If ``s`` is standard normal, the quantile of a distribution at the level ``Phi(s)`` follows that
distribution: this is inverse transform sampling. The *score* ``s`` does not depend on the
distribution's parameters, so it can be held fixed while they range over a set. `rewriting` uses
that to make a prior non-centred, and `prediction` to draw the noise of a new reading.

`quantile` takes a closed form where there is one, and otherwise bisects the cdf. `Cdf.scores` goes
the other way, by the randomised probability integral transform, whose scores are standard normal
even if the distribution has atoms.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors
from scipy import interpolate, special

from pymc_randset.common import Array
from pymc_randset.graph.batch import BatchFunction
from pymc_randset.graph.families import family_of, is_a, parameters_of, with_parameters
from pymc_randset.graph.operations import BatchedOp
from pymc_randset.graph.precision import double_precision
from pymc_randset.graph.probability import (
    is_discrete,
    is_distribution,
    is_random,
    just_below,
    log_tails,
)
from pymc_randset.sources.curve import invert, probit_from_tails

#: The last two parameters of these shift and scale them, so their quantiles are affine in both.
_LOCATED = (pm.Normal, pm.Logistic, pm.Laplace, pm.Cauchy, pm.Gumbel, pm.Moyal, pm.StudentT)
#: The last parameter of these multiplies their noise; for the log-normal, on the log scale.
_SCALED = (*_LOCATED, pm.LogNormal)
#: PyMC's quantile functions take a probability, and some subtract it from 1, which rounds a far
#: tail away. Up to a score of this size the tail's probability keeps four digits.
_ROUNDED = 7.0
#: Quantiles are tabulated at these scores, and must then give their score back this closely. The
#: tables of so many earlier parameters are kept.
_GRID = np.linspace(-12, 12, 769)
_TABLE_ERROR = 1e-6
_TABLES = 8
#: The chances of some categories may miss a sum of 1 by this much, as in single precision.
_SUM_ERROR = 1e-5

#: A function from a distribution and scores to its quantiles. It may raise NotImplementedError.
Icdf = Callable[[Variable, Variable], Variable]


def _parameters(dist: Variable, named: Sequence[Variable]) -> list[Variable]:
    """Return the inputs that depend on the `named` variables, those of inner distributions too."""
    parameters: list[Variable] = []
    for value in dist.owner.inputs:
        if is_distribution(value) and value not in named:
            parameters += _parameters(value, named)
        elif not set(named).isdisjoint(ancestors([value])):
            parameters.append(value)
    return list(dict.fromkeys(parameters))


class Cdf:
    """A distribution's cdf as a function of batches of values and of its `parameters`.

    `shape` is that of one value, and `named` are the model's variables and data. `tails` maps
    values and parameters to ``log P(X <= x)`` and ``log P(X > x)``. The constructor raises
    NotImplementedError if the distribution has no cdf.
    """

    def __init__(self, dist: Variable, shape: tuple[int, ...], named: Sequence[Variable]) -> None:
        self.parameters = _parameters(dist, named)
        stand_ins = {parameter: parameter.type() for parameter in self.parameters}
        detached = clone_replace(dist, stand_ins)
        value = pt.tensor(dtype="float64", shape=shape)
        inputs = [value, *stand_ins.values()]
        self.tails = BatchFunction(inputs, log_tails(detached, value), doubles=True)
        self._below = BatchFunction([value], [just_below(detached, value)])

    def scores(self, values: Array, parameters: Sequence[Array], rng: np.random.Generator) -> Array:
        """Return the normal scores of `values`, which are (draws, *shape).

        A value on an atom gets a uniformly random level within the cdf's jump there. Both tails are
        interpolated, on the log scale, so that the smaller one keeps its digits.
        """
        ends = (self._below(values)[0], values)
        (below_low, above_low), (below_high, above_high) = (
            self.tails(end, *parameters) for end in ends
        )
        share = rng.random(values.shape)
        log_share, log_rest = np.log(share), np.log1p(-share)
        with np.errstate(all="ignore"):
            return probit_from_tails(
                np.logaddexp(log_share + below_low, log_rest + below_high),
                np.logaddexp(log_share + above_low, log_rest + above_high),
            )


class Inverse(BatchedOp):
    """An operation from scores and parameters to quantiles, by bisection of a `Cdf.tails`.

    Bisection is slow. A caller that needs only the far tails sets `beyond`, and a point whose
    scores are all smaller than that in size then gets zeros.
    """

    def __init__(self, tails: BatchFunction, beyond: float = 0.0) -> None:
        self.tails, self.beyond = tails, beyond

    def make_node(self, score: Variable, *parameters: Variable) -> Apply:
        return Apply(self, [score, *parameters], [score.type()])

    def infer_shape(self, *arguments: Any) -> list:
        return arguments[-1][:1]

    def batched(self, *inputs: Array) -> Array:
        is_wanted = ~(np.abs(inputs[0]) < self.beyond).reshape(len(inputs[0]), -1).all(1)
        quantiles = np.zeros(inputs[0].shape)
        if is_wanted.any():
            quantiles[is_wanted] = self._bisected(*[value[is_wanted] for value in inputs])
        return quantiles

    def _bisected(self, score: Array, *parameters: Array) -> Array:
        def logit(values: Array) -> Array:
            return np.subtract(*self.tails(values, *parameters))

        quantiles = invert(logit, special.log_ndtr(score) - special.log_ndtr(-score))
        # Invalid parameters leave both tails empty.
        return np.where(np.isnan(logit(quantiles)), np.nan, quantiles)


class TabulatedInverse(Inverse):
    """An `Inverse` for many batches in which all the points have the same parameters.

    It bisects a grid of scores once, and interpolates that by a cubic spline. The cdf checks each
    value, and a point that fails, as beside a jump, is bisected after all.
    """

    def __init__(self, tails: BatchFunction) -> None:
        super().__init__(tails)
        self._tables: dict[bytes, Array] = {}

    def batched(self, *inputs: Array) -> Array:
        score, *parameters = inputs
        if any((values != values[:1]).any() for values in parameters):
            return super().batched(*inputs)
        table = self._table(score.shape[1:], [values[:1] for values in parameters])
        flat = score.reshape(len(score), -1)
        cell = np.clip(np.searchsorted(_GRID, flat) - 1, 0, len(_GRID) - 2)
        start, *slopes = table[:, cell, np.arange(flat.shape[1])]
        offset, is_flat = flat - _GRID[cell], ~np.any(slopes, axis=0)
        quantiles = start + offset * (slopes[0] + offset * (slopes[1] + offset * slopes[2]))
        quantiles = quantiles.reshape(score.shape)
        errors = np.abs(probit_from_tails(*self.tails(quantiles, *parameters)) - score)
        is_right = (errors.reshape(flat.shape) < _TABLE_ERROR) | (is_flat & (abs(flat) < _GRID[-1]))
        if (is_wrong := ~is_right.all(1)).any():
            quantiles[is_wrong] = self._bisected(*[values[is_wrong] for values in inputs])
        return quantiles

    def _table(self, shape: tuple[int, ...], parameters: list[Array]) -> Array:
        """Return the coefficients of each cubic, the constant first: (4, cells, elements)."""
        key = b"".join(values.tobytes() for values in parameters)
        if (table := self._tables.get(key)) is None:
            grid = np.multiply.outer(_GRID, np.ones(shape))
            repeated = [values.repeat(len(grid), axis=0) for values in parameters]
            values = self._bisected(grid, *repeated).reshape(len(grid), -1)
            table = interpolate.CubicSpline(_GRID, np.where(np.isfinite(values), values, 0)).c[::-1]
            # A cell whose two ends are equal lies within an atom. One with no finite ends gets NaN.
            rises = np.diff(values, axis=0)
            table[1:] *= (rises != 0) + 0 * rises
            self._tables = dict([*self._tables.items()][-_TABLES:]) | {key: table}
        return table


def plain_icdf(dist: Variable, score: Variable) -> Variable:
    """Return PyMC's quantiles at the levels ``Phi(score)``.

    For some families PyMC would copy the random variables in the parameters, so it is shown none.
    """
    node = dist.owner
    stand_ins = {
        v: v.type() for v in node.inputs if isinstance(v, pt.TensorVariable) and is_random(v)
    }
    detached = node.clone_with_new_inputs([stand_ins.get(v, v) for v in node.inputs])
    level = pt.erfc(-score * np.sqrt(0.5)) / 2
    stand_ins[level] = level.type()
    graph = pm.icdf(detached.outputs[dist.index], stand_ins[level], warn_rvs=False)
    return graph_replace(graph, {new: old for old, new in stand_ins.items()}, strict=False)


def far_icdf(
    shape: tuple[int, ...], named: Sequence[Variable], dist: Variable, score: Variable
) -> Variable:
    """Return PyMC's quantiles, but bisect the cdf where they would round, as to infinity."""
    near = plain_icdf(dist, pt.clip(score, -_ROUNDED, _ROUNDED))
    cdf = Cdf(dist, shape, named)
    far = Inverse(cdf.tails, _ROUNDED)(score, *cdf.parameters)
    return pt.switch(abs(score) < _ROUNDED, near, far)


@double_precision()
def quantile(
    dist: Variable,
    score: Variable,
    cdf: Cdf | None,
    parameters: Sequence[Variable],
    icdf: Icdf = plain_icdf,
    inverse: type[Inverse] = Inverse,
) -> Variable:
    """Return the graph of a distribution's values at these scores.

    `parameters` are the graphs to put in for those of `cdf` if it needs an `inverse`. With no `cdf`
    the distribution must be a multivariate normal, whose scores are its whitened coordinates.
    """
    if cdf is None:
        mean, covariance = parameters_of(dist)
        return mean + (pt.linalg.cholesky(covariance) @ score[..., None])[..., 0]
    if is_a(dist, pm.Bernoulli) or is_a(dist, pm.Categorical):
        return _category(dist, score)
    try:
        return closed_quantile(dist, score, icdf)
    except NotImplementedError:
        return inverse(cdf.tails)(score, *parameters)


def rare_categories_last(dist: Variable, score: Variable) -> Variable:
    """Return a categorical variable's values, with the rarer categories at the higher scores.

    In its own place, a rare category between common ones has so thin a slice of the scores that no
    search finds it. The values follow the same distribution, but are not its quantiles.
    """
    (chances,) = parameters_of(dist)
    ahead = chances[..., None, :] > chances[..., None]
    numbers = pt.arange(chances.shape[-1])
    ahead |= pt.eq(chances[..., None, :], chances[..., None]) & (numbers < numbers[:, None])
    # The chance of each category and all that come after it, and the last that the score reaches.
    tails = (chances[..., None, :] * ~ahead).sum(-1)
    is_reached = (pt.erfc(score * np.sqrt(0.5))[..., None] / 2 < tails) | ~ahead.any(-1)
    values = pt.argmax(is_reached * (1 + ahead.sum(-1)), axis=-1)
    return _if_valid(chances, values.astype("float64"))


def _category(dist: Variable, score: Variable) -> Variable:
    """Return the values of a Bernoulli or a categorical variable, by counting its upper tails."""
    (chances,) = parameters_of(dist)
    if is_a(dist, pm.Bernoulli):
        chances = pt.stack([1 - chances, chances], axis=-1)
    tails = pt.cumsum(chances[..., :0:-1], axis=-1)
    values = (pt.erfc(score * np.sqrt(0.5))[..., None] / 2 < tails).sum(-1).astype("float64")
    return _if_valid(chances, values)


def _if_valid(chances: Variable, values: Variable) -> Variable:
    is_valid = (chances >= 0).all(-1) & (abs(chances.sum(-1) - 1) < _SUM_ERROR)
    return pt.switch(is_valid, values, np.nan)


def scale_of(dist: Variable) -> list[Variable]:
    """Return the scale that a distribution's noise is multiplied by, if there is one."""
    return parameters_of(dist)[-1:] if any(is_a(dist, family) for family in _SCALED) else []


def closed_quantile(dist: Variable, score: Variable, icdf: Icdf = plain_icdf) -> Variable:
    """Return a continuous family's values at these scores, or raise NotImplementedError.

    A location-scale family is written as ``location + scale * noise``, so that its graph is visibly
    affine in both. A check of the scale's sign would hide that, so there is none: a caller that
    needs one must look at `scale_of`.
    """
    if is_a(dist, pm.Normal) or is_a(dist, pm.LogNormal):
        location, scale = parameters_of(dist)
        values = location + scale * score
        return pt.exp(values) if is_a(dist, pm.LogNormal) else values
    if not family_of(dist) or is_discrete(dist):
        raise NotImplementedError(dist.owner.op)
    if not scale_of(dist):
        return icdf(dist, score)
    *rest, location, scale = parameters_of(dist)
    standard = with_parameters(dist, [*rest, 0.0, 1.0])
    return location + scale * icdf(standard, score)
