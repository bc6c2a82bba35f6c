"""The log-likelihood and each prior's penalty, also at values that the priors rule out.

The check in `priors` maximises their sum with and without one prior. A random set has no density to
add, so every prior is given an *objection* to a value: ``-score**2 / 2``, where the score says how
far out in the prior's tail the value is, in standard normal units. For a normal prior that is its
log-density less its maximum. For an interval it is 0 inside and -inf outside.

To see whether the readings prefer values outside a prior, the model must be evaluated there. A
black box may not be valid there, so it is extended linearly instead. If it is too curved for that,
the likelihood is marked as not usable, and the check says that it was not run.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph.basic import Variable

from pymc_randset.checks.agreement.sample import Sample
from pymc_randset.common import Array
from pymc_randset.graph.batch import BatchFunction, depends_on
from pymc_randset.graph.named import plain_distribution
from pymc_randset.graph.probability import is_discrete, log_tails
from pymc_randset.graph.support import has_default_transform
from pymc_randset.model.fit import Fit
from pymc_randset.model.forward import traits_of
from pymc_randset.model.likelihood import log_densities
from pymc_randset.model.rows import as_rows
from pymc_randset.numerics.arrays import chunks
from pymc_randset.sources.curve import probit_from_tails
from pymc_randset.sources.laws import Law, as_mass_function

#: The longest precise vector whose prior is tested. Longer ones are taken for group effects, and
#: stay as the pilot draws have them.
MOST_ELEMENTS = 16
#: A linear fit may stand in for a black box if its median error in the log-likelihood of the pilot
#: draws is below this.
_PLANE_ERROR = 1.0


@dataclass(frozen=True)
class Prior:
    """The prior of some coordinates, as the check sees it."""

    #: Those coordinates' places among the flattened free variables.
    places: Array
    #: From their values, (points, places), to the objection to each, which has that shape and is at
    #: most 0.
    log_penalty: Callable[[Array], Array]
    #: Whether it ties its coordinates together, as boxes do.
    joint: bool = False


def priors_of(fit: Fit) -> dict[Variable | int, Prior]:
    """Return the priors that can be tested: random sets by number, and precise ones by variable.

    A precise prior can be tested if it is continuous and short, has a cdf and its default
    transform, and depends on no other random variable.
    """
    structure, priors = fit.structure, dict[Variable | int, Prior]()
    for number, group in enumerate(fit.problem.priors):
        priors[number] = Prior(group.sources, _set_penalty(group.law), group.joint)
    for rv, shape, places in zip(structure.free, structure.shapes, structure.places, strict=True):
        if (
            rv in structure.precise
            and len(places) <= MOST_ELEMENTS
            and not (is_discrete(rv) or depends_on(rv.owner.inputs, structure.model.basic_RVs))
            and has_default_transform(rv, structure.model.rvs_to_transforms[rv])
            and (log_penalty := _precise_penalty(rv, shape, fit))
        ):
            priors[rv] = Prior(places, log_penalty)
    return priors


def _set_penalty(law: Law) -> Callable[[Array], Array]:
    """Return the objection of a random set, which is -inf at values that no focal set holds.

    Elsewhere the score is the normal quantile of the plausibility of the tail beyond the value, or
    0 if both tails have a plausibility of at least a half. A joint law is scored by its
    marginals.
    """

    def score(marginal: Law, x: Array) -> Array:
        low, high = marginal.probits(x, x)
        return np.maximum(np.maximum(low, -high), 0)

    def log_penalty(x: Array) -> Array:
        if law.joint:
            boxes = as_mass_function(law)
            scores = np.hstack([score(boxes.marginal(k), x[:, [k]]) for k in range(x.shape[1])])
        else:
            scores = score(law, x)
        return np.where(law.log_meets(x, x) > -np.inf, -(scores**2) / 2, -np.inf)

    return log_penalty


def _precise_penalty(
    rv: Variable, shape: tuple[int, ...], fit: Fit
) -> Callable[[Array], Array] | None:
    """Return the objection of a precise prior, or None if it has no cdf or density.

    It is the milder of two: that of the value's tail probability, and the fall in log-density from
    a typical value. So it objects only to a tail of low density, and HalfNormal(100) does not
    object to 0.01.
    """
    value = pt.tensor(dtype="float64", shape=shape)
    try:
        rv = plain_distribution(rv)
        # A censored prior's support point takes its shape from a random variable, but no value.
        density = pm.logp(rv, value) - pm.logp(rv, support_point(rv), warn_rvs=False)
        function = BatchFunction([value], [*log_tails(rv, value), density], fit.structure.givens)
    except (NotImplementedError, ValueError):
        return None

    def log_penalty(x: Array) -> Array:
        below, above, density = function(x.reshape(len(x), *shape))
        milder = np.fmax(-(probit_from_tails(below, above) ** 2) / 2, np.minimum(density, 0))
        return np.where(density > -np.inf, milder, -np.inf).reshape(x.shape)

    return log_penalty


class Likelihood:
    """The model's log-density without the priors under test; -inf where the model is undefined.

    It leaves out the random sets and the `judged` precise priors, for which the caller adds
    penalties. It maps the flattened free variables, (points, coordinates), to one value for each
    point. A black box is never run outside its priors: a linear fit to its responses stands in.
    """

    def __init__(self, fit: Fit, sample: Sample, judged: list[Variable]) -> None:
        structure, self.problem = fit.structure, fit.problem
        self.coordinates = structure.coordinates()
        self.shapes = fit.shapes
        self.forward = structure.function(fit.parameters)
        self.rest = _other_terms(fit, judged)
        #: That linear fit, if there is one: its centre, and the coefficients for each parameter of
        #: the rows.
        self.plane: tuple[Array, list[Array]] | None = None
        #: Whether the values can be trusted. A black box among the other terms has no linear fit to
        #: stand in.
        self.usable = traits_of(*self.rest).provable
        if not traits_of(self.forward).provable:
            self.usable &= self._fit_plane(sample)

    def _fit_plane(self, sample: Sample) -> bool:
        """Regress the rows' parameters on the draws, and return whether the fit is good enough.

        It must have over twice as many draws as coefficients, or a small error would show nothing.
        """
        x, centre = sample.values, sample.values.mean(0)
        unit = np.where(x.std(0) > 0, x.std(0), 1.0)
        inverse = np.linalg.pinv(np.column_stack([(x - centre) / unit, np.ones(len(x))]))
        inverse[:-1] /= unit[:, None]
        self.plane = centre, [np.tensordot(inverse, p, 1) for p in sample.parameters]
        error = self._of_rows(x, self._parameters(x)) - self._of_rows(x, sample.parameters)
        return len(x) > 2 * (x.shape[1] + 1) and bool(np.median(np.abs(error)) < _PLANE_ERROR)

    def _parameters(self, x: Array) -> list[Array]:
        """Return the parameters of the rows at some points, from the model or the linear fit."""
        if self.plane:
            design = np.column_stack([x - self.plane[0], np.ones(len(x))])
            return [np.tensordot(design, coefficients, 1) for coefficients in self.plane[1]]
        values = self.forward(*self.coordinates.values(x))
        return [as_rows(value, shape) for value, shape in zip(values, self.shapes, strict=True)]

    def _of_rows(self, x: Array, parameters: list[Array]) -> Array:
        """Return the log-likelihood of the rows that bear on set-valued variables."""
        problem = self.problem
        constraints = problem.assemble(
            x[:, : problem.d], parameters, np.empty((len(x), 2 * problem.size))
        )
        return problem.log_terms(constraints, problem.observed).sum(1)

    def __call__(self, x: Array) -> Array:
        return np.concatenate([self._at(x[part]) for part in chunks(len(x), 2 * self.problem.size)])

    def _at(self, x: Array) -> Array:
        """Return the log-density at some points, with -inf at those where the model raises."""
        try:
            total = self._of_rows(x, self._parameters(x))
            for function in self.rest:
                total = total + function(*self.coordinates.values(x))[0]
        except MemoryError:
            raise
        except Exception:
            # A singular matrix or a bad index at one point must not cost the others.
            if len(x) == 1:
                return np.full(1, -np.inf)
            return np.concatenate([self._at(half) for half in np.array_split(x, 2)])
        return np.where(np.isfinite(total), total, -np.inf)


def _other_terms(fit: Fit, judged: list[Variable]) -> list[BatchFunction]:
    """Return the densities that bear on precise variables alone."""
    structure = fit.structure
    terms = [rv for rv in structure.precise if rv not in judged] + fit.precise_terms
    return [structure.function([graph.sum()]) for graph in log_densities(structure, terms)]
