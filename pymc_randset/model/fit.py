"""Join a model and its pilot draws into the samplers' `Problem`, and check that they agree.

This is where PyMC's graphs end. The draws become an array of points, each observed variable that
depends on a random set becomes a block of rows, and the rows' parameters become one `ForwardModel`.
The problem's own density should be the one that ``pm.sample`` drew from, so it is compared with the
log-density that the sampler recorded (see `model.draws`).
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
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
    check_log_density,
    check_variables,
    draws_of,
    has_imprecise_noise,
)
from pymc_randset.model.forward import ForwardModel, everywhere, traits_of
from pymc_randset.model.likelihood import SummedTerms, log_densities
from pymc_randset.model.rows import as_rows, read_terms, split_observed
from pymc_randset.model.structure import Structure
from pymc_randset.numerics.arrays import chunks
from pymc_randset.sources.problem import Problem
from pymc_randset.sources.rows import Rows

#: The model may be undefined at a point whose log-prior is this far below the least log-prior of
#: the pilot draws.
_NEGLIGIBLE = 12.0
#: That least log-prior is taken over about this many pilot draws.
_WEIGHED = 500
#: The draws belong to another model if less than this share of them are finite points.
_USABLE = 0.9
#: They also do if more than this share lie outside a prior. A few may, by rounding on its edge.
_OUTSIDE = 0.25


@dataclass
class RowParameters:
    """A function from points to the rows' parameters.

    Each parameter comes as (points, rows). An axis along which it does not vary may have length 1.
    """

    function: ForwardModel
    #: The rows' shape for each parameter; None leaves it as it is.
    shapes: list[tuple[int, ...] | None]

    def __call__(self, z: Array, *extra: Array) -> list[Array]:
        return [
            as_rows(value, shape)
            for value, shape in zip(self.function(z, *extra), self.shapes, strict=True)
        ]


def _is_negligible(problem: Problem, floor: float, z: Array) -> Array:
    """Return which points have a log-prior below `floor`, or violate an ordered prior."""
    return (problem.log_prior(z) < floor) | ~problem.order.holds(z)


class Fit:
    """A model, its pilot draws, and the `problem` that the set samplers solve.

    `groups` are those of the result of ``pm.sample``, and `divergences` is how many it had. `pilot`
    holds the draws as (points, coordinates): the set-valued coordinates, then the precise ones on
    their unconstrained scale. `coordinates` maps such points back to the variables.

    With `evidence` "rows", every term that depends on a random set must have a cdf. Under
    likelihood evidence, the terms that have none join the problem as bare densities. The problem
    then serves the checks, and the sets are the level sets of `likelihood`.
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
        # Turn the draws into the samplers' points.
        doubt = check_variables(structure, posterior, groups)
        self.values = [draws_of(posterior, rv.name) for rv in structure.free]
        self._terms = terms = structure.set_valued_terms
        #: The observed variables and Potentials that bear on precise variables alone.
        self.precise_terms = [v for v in structure.observed + model.potentials if v not in terms]
        pilot, self.coordinates = structure.unconstrain(self.values, self.precise_terms)
        pilot = self.coordinates.jittered(pilot, rng)
        #: The draws that are usable points; a transform may send one on its very edge to infinity.
        self.usable = np.flatnonzero(np.isfinite(pilot).all(1))
        if len(self.usable) < _USABLE * len(pilot):
            raise another_model("its draws are NaN, or lie outside the priors")
        self.pilot = pilot[self.usable]

        # Read the evidence as rows. One forward function gives all that the rows need, so that a
        # solver which several observed variables share runs once for each point.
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
        self._function = function = ForwardModel(
            structure.function(parameters), self.coordinates, names, may_overflow=True
        )
        self.traits = function.traits | traits_of(*self.coordinates.densities)
        #: An expensive model's Deterministics at the pilot draws, as ``pm.sample`` stored them.
        self.stored = self._stored_responses() if self.traits.expensive else {}
        from_stored = (
            ForwardModel(structure.function(parameters, list(self.stored)), self.coordinates, names)
            if self.stored
            else function
        )
        self._recall = RowParameters(from_stored, shapes)
        #: Whether an expensive model's responses at the pilot draws were all stored, so that it
        #: need not run there again.
        self.has_stored_responses = self.traits.expensive and not from_stored.traits.expensive

        # Build the blocks of rows. The width given to an exact reading depends on the scale of its
        # noise, which is taken at one pilot draw.
        typical = self.parameters_at(np.array([len(self.pilot) // 2]))
        first_outputs = np.cumsum([0] + [len(r.noise.parameters) for r in self.readings]).tolist()
        blocks = [
            r.rows(first, typical) for r, first in zip(self.readings, first_outputs, strict=False)
        ]
        for k, shape in enumerate(extra_shapes):
            make_rows = Rows.of_densities if k < len(self.densities) else Rows.of_gaps
            blocks.append(make_rows(math.prod(shape), first_outputs[-1] + k))
        self.problem = problem = Problem(
            structure.priors(),
            blocks,
            RowParameters(function, shapes),
            self.coordinates.log_precise,
            self.pilot,
            affine=all(r.affine for r in self.readings) and not refusals,
            has_constant_gradients=all(r.has_constant_gradients for r in self.readings)
            and not refusals,
            traits=self.traits,
            exact=any(r.exact.any() for r in self.readings),
            order=order,
        )
        #: Whether some evidence is a density and not a probability, as an exact reading is. The
        #: conflict is then total in the limit.
        self.has_density = (
            problem.exact or bool(model.potentials) or any(map(self._is_exact, self.precise_terms))
        )
        self._check_density(groups, rng, doubt)
        # Searches may reach far into the priors' tails, where a failure of the model is forgiven.
        log_priors = problem.log_prior(self.pilot[:: max(1, len(self.pilot) // _WEIGHED)])
        function.negligible = self.negligible = partial(
            _is_negligible, problem, log_priors[log_priors > -np.inf].min(initial=0.0) - _NEGLIGIBLE
        )

    @contextmanager
    def forgiving(self) -> Iterator[None]:
        """Within this, a point at which the model fails has no density, and raises no error."""
        usual, self._function.negligible = self._function.negligible, everywhere
        try:
            yield
        finally:
            self._function.negligible = usual

    @property
    def by_chain(self) -> Array:
        """The pilot draws as (chain, draw, coordinate), less a remainder if some were unusable."""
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
        # The Gaussian approximation's precision is in units of `scale`, and the likelihood wants it
        # in the coordinates' own units. Frozen coordinates get zeros.
        inverse_scale = ~problem.frozen / problem.scale
        standardised = problem.gaussian.precision[: problem.d, : problem.d]
        precision = standardised * np.outer(inverse_scale, inverse_scale)
        return LogLikelihood(
            SummedTerms(function),
            problem.size,
            problem.inside,
            span,
            precision,
            problem.order,
            self.traits,
        )

    def _is_exact(self, rv: Variable) -> bool:
        """Whether an observed variable is continuous and has a reading with no width."""
        dist, lower, upper = split_observed(rv, self.structure)
        return not is_discrete(dist) and bool(
            np.any(np.equal(*evaluate([lower, upper], self.structure.givens)))
        )

    def _stored_responses(self) -> dict[Variable, Array]:
        """Return the stored draws of the Deterministics that depend on a random set.

        A Deterministic is a named copy of an expression, and the rest of the model may read that
        expression directly. So the draws are listed under both.
        """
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
        """Return the rows' parameters at some pilot draws, from stored responses if possible."""
        return self._recall(self.pilot[index], *[values[index] for values in self.stored.values()])

    def constraints_at(self, index: Array) -> Array:
        """Return the values of all the constraints at some pilot draws: (draws, 2 * sources)."""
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
        """Raise if the problem's density at some draws is not the one that the sampler recorded.

        `doubt` is as for `check_log_density`.
        """
        structure, problem = self.structure, self.problem
        index = rng.choice(len(self.pilot), min(COMPARED, len(self.pilot)), replace=False)
        z, values = self.pilot[index], [v[self.usable[index]] for v in self.values]
        # PyMC's record includes the Jacobians of the set-valued variables' transforms. The problem
        # leaves those variables untransformed, so their priors are evaluated here.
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
        if doubt and (has_imprecise_noise(structure) or self.stored):
            raise doubt
        if not has_imprecise_noise(structure):
            check_log_density(structure, groups, log_density, self.usable[index], doubt)
