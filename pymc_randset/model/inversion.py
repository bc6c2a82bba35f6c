"""A distribution's values as a function of standard normal scores, and back."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from scipy import special

from pymc_randset.common import Array
from pymc_randset.graph.batch import BatchFunction
from pymc_randset.graph.families import family_of, is_a, parameters_of, with_parameters
from pymc_randset.graph.operations import BatchedOp
from pymc_randset.graph.precision import double_precision
from pymc_randset.graph.probability import is_discrete, is_distribution, just_below, log_tails
from pymc_randset.sources.curve import invert, probit_from_tails

#: The last two parameters of these shift and scale them, so their quantiles are affine in both.
_LOCATED = (pm.Normal, pm.Logistic, pm.Laplace, pm.Cauchy, pm.Gumbel, pm.Moyal, pm.StudentT)
_SCALED = (*_LOCATED, pm.LogNormal)
#: PyMC's quantiles take a level, or one less that. Up to this score it keeps four digits.
_ROUNDED = 7.0

#: From a distribution and scores to its quantiles, or NotImplementedError.
Icdf = Callable[[Variable, Variable], Variable]


def _parameters(dist: Variable, named: Sequence[Variable]) -> list[Variable]:
    """Return the inputs that variables or data can change, those of inner distributions too."""
    found: list[Variable] = []
    for value in dist.owner.inputs:
        if is_distribution(value) and value not in named:
            found += _parameters(value, named)
        elif not set(named).isdisjoint(ancestors([value])):
            found.append(value)
    return list(dict.fromkeys(found))


class Cdf:
    """A distribution's cdf as a function of batches of values and of its `parameters`.

    `named` are the model's variables and data. NotImplementedError if there is no cdf.
    """

    def __init__(self, dist: Variable, shape: tuple[int, ...], named: Sequence[Variable]) -> None:
        self.parameters = _parameters(dist, named)
        stand_ins = {parameter: parameter.type() for parameter in self.parameters}
        free = clone_replace(dist, stand_ins)
        value = pt.tensor(dtype="float64", shape=shape)
        inputs = [value, *stand_ins.values()]
        self.tails = BatchFunction(inputs, log_tails(free, value), doubles=True)
        self._below = BatchFunction([value], [just_below(free, value)])

    def scores(self, values: Array, parameters: Sequence[Array], rng: np.random.Generator) -> Array:
        """Return the normal scores of draws. One on an atom gets any score within its jump."""
        ends = (self._below(values)[0], values)
        (low, above_low), (high, above_high) = (self.tails(end, *parameters) for end in ends)
        share = rng.random(values.shape)
        first, second = np.log(share), np.log1p(-share)
        with np.errstate(all="ignore"):
            return probit_from_tails(
                np.logaddexp(first + low, second + high),
                np.logaddexp(first + above_low, second + above_high),
            )


class Inverse(BatchedOp):
    """The quantiles at some scores, by bisection of a cdf; only scores `beyond` a size count."""

    def __init__(self, tails: BatchFunction, beyond: float = 0.0) -> None:
        self.tails, self.beyond = tails, beyond

    def make_node(self, score: Variable, *parameters: Variable) -> Apply:
        return Apply(self, [score, *parameters], [score.type()])

    def infer_shape(self, *arguments: Any) -> list:
        return arguments[-1][:1]

    def batched(self, *inputs: Array) -> Array:
        is_wanted = ~(np.abs(inputs[0]) < self.beyond).reshape(len(inputs[0]), -1).all(1)
        found = np.zeros(inputs[0].shape)
        if is_wanted.any():
            found[is_wanted] = self._bisected(*[value[is_wanted] for value in inputs])
        return found

    def _bisected(self, score: Array, *parameters: Array) -> Array:
        def logit(values: Array) -> Array:
            return np.subtract(*self.tails(values, *parameters))

        found = invert(logit, special.log_ndtr(score) - special.log_ndtr(-score))
        # Invalid parameters leave both tails empty.
        return np.where(np.isnan(logit(found)), np.nan, found)


def plain_icdf(dist: Variable, score: Variable) -> Variable:
    return pm.icdf(dist, pt.erfc(-score * np.sqrt(0.5)) / 2, warn_rvs=False)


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
) -> Variable:
    """Return a distribution's values at these scores; `parameters` stand for those of `cdf`.

    With no `cdf` it is a multivariate normal.
    """
    if cdf is None:
        mean, covariance = parameters_of(dist)
        return mean + (pt.linalg.cholesky(covariance) @ score[..., None])[..., 0]
    try:
        return closed_quantile(dist, score, icdf)
    except NotImplementedError:
        return Inverse(cdf.tails)(score, *parameters)


def scale_of(dist: Variable) -> list[Variable]:
    """Return the scale that a distribution's noise is multiplied by, if there is one."""
    return parameters_of(dist)[-1:] if any(is_a(dist, family) for family in _SCALED) else []


def closed_quantile(dist: Variable, score: Variable, icdf: Icdf = plain_icdf) -> Variable:
    """Return a continuous family's values at these scores, or raise NotImplementedError.

    So that they stay affine, nothing checks the sign of `scale_of`.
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
