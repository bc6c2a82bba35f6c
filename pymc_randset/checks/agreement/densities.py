"""The log-likelihood and each prior's objection, also at values that the priors rule out."""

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
from pymc_randset.graph.constraints import has_default_transform
from pymc_randset.graph.named import plain_distribution
from pymc_randset.graph.probability import is_discrete, log_tails
from pymc_randset.model.fit import Fit
from pymc_randset.model.forward import traits_of
from pymc_randset.model.likelihood import log_densities
from pymc_randset.model.rows import as_rows
from pymc_randset.numerics.arrays import chunks
from pymc_randset.sources.curve import probit_from_tails
from pymc_randset.sources.laws import FocalLaw, Law

#: Longer precise vectors are group effects, and are left as the cloud has them.
MOST_ELEMENTS = 16
#: A plane stands in for a black box if it gives the cloud's log-likelihoods to within this.
_PLANE_ERROR = 1.0


@dataclass(frozen=True)
class Prior:
    """The prior of some coordinates, and how far out each value is: minus half a squared score."""

    places: Array
    objection: Callable[[Array], Array]
    #: Whether it ties its coordinates together, as boxes do.
    joint: bool = False


def priors_of(fit: Fit) -> dict[Variable | int, Prior]:
    """Return the random sets by number, and by variable the precise priors that can be judged."""
    structure, found = fit.structure, dict[Variable | int, Prior]()
    for number, block in enumerate(fit.problem.priors):
        joint = isinstance(block.law, FocalLaw) and block.law.joint
        found[number] = Prior(block.sources, _set_objection(block.law, joint), joint)
    for rv, shape, places in zip(structure.free, structure.shapes, structure.places, strict=True):
        if (
            rv in structure.precise
            and len(places) <= MOST_ELEMENTS
            and not (is_discrete(rv) or depends_on(rv.owner.inputs, structure.model.basic_RVs))
            and has_default_transform(rv, structure.model.rvs_to_transforms[rv])
            and (objection := _precise_objection(rv, shape, fit))
        ):
            found[rv] = Prior(places, objection)
    return found


def _set_objection(law: Law, joint: bool) -> Callable[[Array], Array]:
    """A value is as far out as the smaller plausibility of its two tails says."""

    def score(marginal: Law, x: Array) -> Array:
        low, high = marginal.probits(x, x)
        return np.maximum(np.maximum(low, -high), 0)

    def objection(x: Array) -> Array:
        if joint:
            assert isinstance(law, FocalLaw)
            scores = np.hstack([score(law.marginal(k), x[:, [k]]) for k in range(x.shape[1])])
        else:
            scores = score(law, x)
        return np.where(law.log_meets(x, x) > -np.inf, -(scores**2) / 2, -np.inf)

    return objection


def _precise_objection(
    rv: Variable, shape: tuple[int, ...], fit: Fit
) -> Callable[[Array], Array] | None:
    """It objects only to a tail of low density: HalfNormal(100) does not object to 0.01."""
    value = pt.tensor(dtype="float64", shape=shape)
    try:
        rv = plain_distribution(rv)
        density = pm.logp(rv, value) - pm.logp(rv, support_point(rv))
        function = BatchFunction([value], [*log_tails(rv, value), density], fit.structure.givens)
    except (NotImplementedError, ValueError):
        return None

    def objection(x: Array) -> Array:
        below, above, density = function(x.reshape(len(x), *shape))
        found = np.fmax(-(probit_from_tails(below, above) ** 2) / 2, np.minimum(density, 0))
        return np.where(density > -np.inf, found, -np.inf).reshape(x.shape)

    return objection


class Likelihood:
    """All the density but for the `judged` precise priors; -inf where the model is undefined.

    A black box is never run outside its priors: a plane through its responses stands in.
    """

    def __init__(self, fit: Fit, sample: Sample, judged: list[Variable]) -> None:
        structure, self.problem = fit.structure, fit.problem
        self.coordinates = structure.coordinates()
        self.shapes = fit.shapes
        self.forward = structure.function(fit.parameters)
        self.rest = _other_terms(fit, judged)
        self.plane: tuple[Array, list[Array]] | None = None
        #: Whether the values can be trusted.
        self.usable = traits_of(*self.rest).provable
        if not traits_of(self.forward).provable:
            self.usable &= self._fit_plane(sample)

    def _fit_plane(self, sample: Sample) -> bool:
        x, centre = sample.values, sample.values.mean(0)
        unit = np.where(x.std(0) > 0, x.std(0), 1.0)
        inverse = np.linalg.pinv(np.column_stack([(x - centre) / unit, np.ones(len(x))]))
        inverse[:-1] /= unit[:, None]
        self.plane = centre, [np.tensordot(inverse, p, 1) for p in sample.parameters]
        error = self._of_rows(x, self._parameters(x)) - self._of_rows(x, sample.parameters)
        return len(x) > 2 * (x.shape[1] + 1) and bool(np.median(np.abs(error)) < _PLANE_ERROR)

    def _parameters(self, x: Array) -> list[Array]:
        if self.plane:
            design = np.column_stack([x - self.plane[0], np.ones(len(x))])
            return [np.tensordot(design, gradients, 1) for gradients in self.plane[1]]
        values = self.forward(*self.coordinates.values(x))
        return [as_rows(value, shape) for value, shape in zip(values, self.shapes, strict=True)]

    def _of_rows(self, x: Array, parameters: list[Array]) -> Array:
        problem = self.problem
        constraints = problem.assemble(
            x[:, : problem.d], parameters, np.empty((len(x), 2 * problem.size))
        )
        return problem.log_terms(constraints, problem.observed).sum(1)

    def __call__(self, x: Array) -> Array:
        return np.concatenate([self._at(x[part]) for part in chunks(len(x), 2 * self.problem.size)])

    def _at(self, x: Array) -> Array:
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
    terms = [rv for rv in structure.precise if rv not in judged] + fit.others
    return [structure.function([graph.sum()]) for graph in log_densities(structure, terms)]
