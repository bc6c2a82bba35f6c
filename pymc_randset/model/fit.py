"""Join a model and its draws into the samplers' problem, and check that they belong together."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_randset.common import Array
from pymc_randset.geometry.level_sets.likelihood import LogLikelihood
from pymc_randset.graph.batch import BatchFunction, evaluate
from pymc_randset.graph.probability import is_discrete
from pymc_randset.graph.rules import kind
from pymc_randset.model.draws import (
    COMPARED,
    another_model,
    as_in_model,
    check_record,
    check_variables,
    draws_of,
    is_softened,
)
from pymc_randset.model.forward import ForwardModel, traits_of
from pymc_randset.model.likelihood import SummedTerms, log_densities
from pymc_randset.model.rows import as_rows, read_terms, split_observed
from pymc_randset.model.structure import Structure
from pymc_randset.numerics.arrays import chunks
from pymc_randset.sources.problem import Problem
from pymc_randset.sources.rows import Rows

#: The model may be undefined where the priors' weight is this many logs below the cloud's least.
_NEGLIGIBLE = 12.0
#: That least is taken over about this many draws.
_WEIGHED = 500
#: Draws belong to another model if under this share are usable, or over this share lie outside a
#: prior. A few may, by rounding on its edge.
_USABLE = 0.9
_OUTSIDE = 0.25


@dataclass
class RowParameters:
    """The rows' parameters at some points, each as (points, rows) or narrower."""

    function: ForwardModel
    #: The rows' shape for each parameter; None leaves it as it is.
    shapes: list[tuple[int, ...] | None]

    def __call__(self, z: Array, *extra: Array) -> list[Array]:
        return [
            as_rows(value, shape)
            for value, shape in zip(self.function(z, *extra), self.shapes, strict=True)
        ]


def _is_negligible(problem: Problem, floor: float, z: Array) -> Array:
    return (problem.log_prior(z) < floor) | ~problem.order.holds(z)


class Fit:
    """A model, its cloud and its problem.

    Under likelihood evidence, what has no cdf joins the problem as bare densities. The problem
    then serves the checks, and the sets are those of `likelihood`.
    """

    def __init__(
        self,
        structure: Structure,
        groups: Mapping[str, xr.Dataset],
        rng: np.random.Generator,
        evidence: str = "rows",
        divergences: int = 0,
    ) -> None:
        self.structure, model = structure, structure.model
        self.evidence = evidence
        self.divergences = divergences
        self.posterior = posterior = as_in_model(groups["posterior"], model)
        self.chains = posterior.sizes["chain"]
        doubt = check_variables(structure, posterior, groups)
        self.values = [draws_of(posterior, rv.name) for rv in structure.free]
        self._terms = terms = structure.set_valued_terms
        #: The observed variables and Potentials that bear on precise variables alone.
        self.others = [v for v in structure.observed + model.potentials if v not in terms]
        pilot, self.coordinates = structure.unconstrain(self.values, self.others)
        pilot = self.coordinates.jittered(pilot, rng)
        #: The draws that are usable points; a transform may send one on its very edge to infinity.
        self.usable = np.flatnonzero(np.isfinite(pilot).all(1))
        if len(self.usable) < _USABLE * len(pilot):
            raise another_model("its draws are NaN, or lie outside the priors")
        self.pilot = pilot[self.usable]

        self.readings, refusals = read_terms(terms, structure)
        if refusals and evidence == "rows":
            raise ValueError(next(iter(refusals.values())))
        #: The terms that have no cdf.
        self.densities = list(refusals)
        order = structure.order
        extra = log_densities(structure, self.densities) + ([structure.gaps] if len(order) else [])
        extra_shapes = [structure.shape(graph) for graph in extra]
        #: The graphs of the forward function, and the shape of each one's rows.
        self.parameters = parameters = [
            p for r in self.readings for p in r.noise.parameters
        ] + extra
        self.shapes = shapes = [s for r in self.readings for s in r.parameter_shapes] + extra_shapes
        names = [f"'{r.name}'" for r in self.readings for _ in r.noise.parameters]
        names += [f"'{term.name}'" for term in self.densities] + ["the order"] * bool(len(order))
        function = ForwardModel(
            structure.function(parameters), self.coordinates, names, may_overflow=True
        )
        self.traits = function.traits | traits_of(*self.coordinates.densities)
        #: An expensive model's Deterministics at the pilot draws, as ``pm.sample`` stored them.
        self.stored = self._stored_responses() if self.traits.expensive else {}
        recall = (
            ForwardModel(structure.function(parameters, list(self.stored)), self.coordinates, names)
            if self.stored
            else function
        )
        self._recall = RowParameters(recall, shapes)
        #: Whether the cloud's responses were stored, so that the model need not run again.
        self.has_stored_responses = self.traits.expensive and not recall.traits.expensive

        typical = self.parameters_at(np.array([len(self.pilot) // 2]))
        firsts = np.cumsum([0] + [len(r.noise.parameters) for r in self.readings]).tolist()
        blocks = [r.rows(first, typical) for r, first in zip(self.readings, firsts, strict=False)]
        for k, shape in enumerate(extra_shapes):
            make = Rows.of_densities if k < len(self.densities) else Rows.of_gaps
            blocks.append(make(math.prod(shape), firsts[-1] + k))
        self.problem = problem = Problem(
            structure.priors(),
            blocks,
            RowParameters(function, shapes),
            self.coordinates.log_precise,
            self.pilot,
            affine=all(r.affine for r in self.readings) and not refusals,
            constant=all(r.constant for r in self.readings) and not refusals,
            traits=self.traits,
            exact=any(r.exact.any() for r in self.readings),
            order=order,
        )
        #: Whether some evidence is a density, not a chance, so that the conflict is total in the
        #: limit.
        self.has_density = (
            problem.exact or bool(model.potentials) or any(map(self._is_exact, self.others))
        )
        self._check_density(groups, rng, doubt)
        weights = problem.log_prior(self.pilot[:: max(1, len(self.pilot) // _WEIGHED)])
        function.negligible = self.negligible = partial(
            _is_negligible, problem, weights[weights > -np.inf].min(initial=0.0) - _NEGLIGIBLE
        )

    @property
    def by_chain(self) -> Array:
        """The cloud as (chain, draw, coordinate)."""
        length = len(self.pilot) // self.chains
        return self.pilot[: length * self.chains].reshape(self.chains, length, -1)

    @cached_property
    def likelihood(self) -> LogLikelihood:
        """The log-likelihood of all that depends on a set-valued variable."""
        structure, problem = self.structure, self.problem
        terms = [graph.sum() for graph in log_densities(structure, self._terms)]
        names = [f"the log-density of '{term.name}'" for term in self._terms]
        function = ForwardModel(
            structure.function(terms),
            self.coordinates,
            names,
            self.negligible,
            may_overflow=True,
            is_density=True,
        )
        span = np.diff(problem.bulk, axis=0)[0] * ~problem.frozen
        units = ~problem.frozen / problem.scale
        typical = problem.gaussian.precision[: problem.d, : problem.d] * np.outer(units, units)
        return LogLikelihood(
            SummedTerms(function),
            problem.size,
            problem.inside,
            span,
            typical,
            problem.order,
            self.traits,
        )

    def _is_exact(self, rv: Variable) -> bool:
        dist, lower, upper = split_observed(rv, self.structure)
        return not is_discrete(dist) and bool(
            np.any(np.equal(*evaluate([lower, upper], self.structure.givens)))
        )

    def _stored_responses(self) -> dict[Variable, Array]:
        """Return the stored Deterministics, also under the expressions that they name."""
        stored = {}
        for variable in self.structure.model.deterministics:
            if variable.name in self.posterior and self.structure.set_valued_parents(variable):
                stored[variable] = draws_of(self.posterior, variable.name)[self.usable]
                op, source = variable.owner.op, variable.owner.inputs[0]
                if (
                    kind(getattr(op, "scalar_op", op)) in ("Identity", "ViewOp")
                    and source not in self.structure.free
                ):
                    stored[source] = stored[variable]
        return stored

    def parameters_at(self, index: Array) -> list[Array]:
        """Return the rows' parameters at cloud points, from stored responses if there are any."""
        return self._recall(self.pilot[index], *[values[index] for values in self.stored.values()])

    def constraints_at(self, index: Array) -> Array:
        constraints = np.empty((len(index), 2 * self.problem.size))
        for part in chunks(len(index), constraints.shape[1]):
            self.problem.assemble(
                self.pilot[index[part], : self.problem.d],
                self.parameters_at(index[part]),
                constraints[part],
            )
        return constraints

    def _check_density(
        self, groups: Mapping[str, xr.Dataset], rng: np.random.Generator, doubt: ValueError | None
    ) -> None:
        """Compare the model's density at some draws with the one that the sampler recorded."""
        structure, problem = self.structure, self.problem
        index = rng.choice(len(self.pilot), min(COMPARED, len(self.pilot)), replace=False)
        z, values = self.pilot[index], [v[self.usable[index]] for v in self.values]
        prior = np.zeros(len(index))
        for rv, value in zip(structure.set_valued, values, strict=False):
            graph, capacity = rv.type(), rv.owner.op.capacity
            terms = [capacity.logp(graph).sum()]
            if transform := structure.model.rvs_to_transforms[rv]:
                terms.append(
                    transform.log_jac_det(
                        transform.forward(graph, *rv.owner.inputs), *rv.owner.inputs
                    ).sum()
                )
            density, *jacobian = BatchFunction([graph], terms, structure.givens)(value)
            if np.isneginf(density).mean() > _OUTSIDE:
                raise another_model(f"its draws of '{rv.name}' lie outside that prior")
            prior += density + sum(jacobian)

        def log_density(_: Array) -> Array:
            rows = problem.log_terms(self.constraints_at(index), problem.observed).sum(1)
            return prior + problem.log_precise(z) + rows

        # Stored responses do not follow the data, so their density cannot clear a doubt.
        if doubt and (is_softened(structure) or self.stored):
            raise doubt
        if not is_softened(structure):
            check_record(structure, groups, log_density, self.usable[index], doubt)
