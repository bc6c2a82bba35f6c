"""Sort a model's variables by role, and lay the free ones out as one vector.

A free variable is *set-valued* if its prior is a random set, and *precise* otherwise. A sampler's
*point* lists the d set-valued coordinates on their own scale, and then the precise ones on PyMC's
unconstrained scale. `Structure` holds the graphs, and `Coordinates` maps points back to the
variables' values.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_randset.common import Array
from pymc_randset.distributions.censored import ImpreciseNoiseRV, IntervalCensoredRV
from pymc_randset.distributions.ordered import OrderedTransform
from pymc_randset.distributions.prior import RandomSetRV
from pymc_randset.graph.batch import BatchFunction, depends_on, evaluate, shape_of
from pymc_randset.graph.operations import without_dims
from pymc_randset.sets.base import RandomSet, law_of
from pymc_randset.sets.mass import MassFunction, focal_of, is_joint
from pymc_randset.simulators.operation import is_emulator
from pymc_randset.sources.laws import IntervalLaw, Law
from pymc_randset.sources.order import UNORDERED, Order

#: A precise integer is spread by up to this much each way: over nearly all that rounds to it.
_JITTER = 0.499


def flatten(arrays: Sequence[Array], count: int) -> Array:
    """Flatten arrays of shape (count or 1, ...) and join them into one table of `count` rows."""
    columns = [
        np.broadcast_to(a, (count, *a.shape[1:])).reshape(count, int(np.prod(a.shape[1:])))
        for a in arrays
    ]
    return np.concatenate([np.empty((count, 0)), *columns], axis=1)


def unflatten(table: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Split the second axis of `table` into arrays of these shapes."""
    arrays, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        arrays.append(table[:, start:stop].reshape(len(table), *shape, *table.shape[2:]))
        start = stop
    return arrays


def users_name(rv: Variable) -> str:
    """Return a free variable's name; for a score, that of the variable that it stands for."""
    return getattr(rv.tag, "stands_for", rv.name)


def _can_hold(variable: Variable, value: Array) -> bool:
    """Whether a value has the variable's number of axes, and loses no fractions in its dtype."""
    loses_fractions = value.dtype.kind == "f" and not variable.dtype.startswith("float")
    return value.ndim == variable.type.ndim and not (loses_fractions and (value % 1).any())


@dataclass(frozen=True)
class Coordinates:
    """The map from a sampler's points to the free variables' values.

    It keeps no reference to the model or its graphs, so it can be sent to workers.
    """

    names: list[str]
    #: The shapes of the set-valued variables, then of the precise ones as the points hold them.
    shapes: list[tuple[int, ...]]
    #: Which are whole numbers. A precise one moves as a real number, and is rounded.
    whole: list[bool]
    #: How many of the variables are set-valued.
    set_count: int
    #: From the precise variables' unconstrained values to their own. With None they are the same.
    backward: BatchFunction | None = None
    #: The log-densities of the precise variables' priors, then of the evidence that bears on them
    #: alone. Each is evaluated only where those before it are above -inf.
    densities: Sequence[BatchFunction] = ()

    def _split(self, z: Array) -> list[Array]:
        return [
            np.rint(v) if whole else v
            for v, whole in zip(unflatten(z, self.shapes), self.whole, strict=True)
        ]

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    def jittered(self, z: Array, rng: np.random.Generator) -> Array:
        """Add uniform noise to the precise integers of some points, in place.

        The samplers move such a coordinate as a real number whose density is constant over all that
        rounds to one integer. The noise makes the draws follow that density.
        """
        whole = np.repeat(self.whole, self.sizes)
        whole[: sum(self.sizes[: self.set_count])] = False
        z[:, whole] += rng.uniform(-_JITTER, _JITTER, (len(z), whole.sum()))
        return z

    def values(self, z: Array) -> list[Array]:
        """Return each free variable's values at the points `z`, as (points, *shape)."""
        parts = self._split(z)
        if self.backward:
            parts[self.set_count :] = self.backward(*parts[self.set_count :])
        return parts

    def log_precise(self, z: Array) -> Array:
        """Return the sum of the `densities` at each point, with the transforms' Jacobians."""
        total = np.zeros(len(z))
        for density in self.densities:
            allowed = total > -np.inf
            if allowed.any():
                total[allowed] += density(*self._split(z[allowed])[self.set_count :])[0]
        # +inf is a density lost to rounding far in a tail, as that of an LKJ prior is.
        return np.where(total < np.inf, total, -np.inf)

    def describe(self, z: Array) -> str:
        """Return one point as ``name = value, ...``, for a message."""
        values = [
            np.array2string(v[0], precision=8, separator=", ", threshold=24)
            for v in self.values(z[None])
        ]
        return ", ".join(
            f"{name} = {value}" for name, value in zip(self.names, values, strict=True)
        )


class Structure:
    """A model's variables by role, and the data with which its graphs are evaluated.

    `free` lists the `set_valued` variables and then the `precise` ones, and `shapes` their shapes.

    `data` gives other values for the model's ``pm.Data`` and dimensions, such as those of an
    earlier fit. A random set named in `pinched` counts as precise, with its capacity density as the
    prior. With `names` the variables take that order, and free ones that are not among them are
    left out.
    """

    def __init__(
        self,
        model: pm.Model,
        data: Mapping[str, Array] | None = None,
        pinched: str | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        self.model = model
        # PyMC 5's sample_posterior_predictive lists each a second time; rows must count once.
        self.observed = list(dict.fromkeys(model.observed_RVs))
        free = model.free_RVs
        if names is not None:
            place = {name: k for k, name in enumerate(names)}
            self.observed.sort(key=lambda rv: place.get(rv.name, len(place)))
            free = [rv for rv in free if users_name(rv) in place]
            free.sort(key=lambda rv: place[users_name(rv)])
        self.set_valued = [
            rv for rv in free if isinstance(rv.owner.op, RandomSetRV) and rv.name != pinched
        ]
        self.precise = [rv for rv in free if rv not in self.set_valued]
        # A slash in the name of a stored variable would be read as a path.
        shared = {
            f"length_of_{dim}".replace("/", "%2F"): n for dim, n in model.dim_lengths.items()
        } | {v.name: v for v in model.data_vars}
        shared = {name: v for name, v in shared.items() if hasattr(v, "get_value")}
        present = {name: np.asarray(v.get_value()) for name, v in shared.items()}
        #: Those of `data` that the model can hold.
        self.restored = {
            name: np.asarray(value, shared[name].dtype)
            for name, value in (data or {}).items()
            if name in shared and _can_hold(shared[name], np.asarray(value))
        }
        #: The values in use, by name: those of `data`, and otherwise the model's present ones.
        self.data = present | self.restored
        #: The ``pm.Data`` whose present values are not those given. Another emulator is no change,
        #: since it stands for the same simulator.
        self.changed = [
            v
            for v in model.data_vars
            if v.name in present
            and not is_emulator(v)
            and not np.array_equal(present[v.name], self.data[v.name], True)
        ]
        #: The values of the ``pm.Data`` and of the dimensions' lengths.
        self.shared = {shared[name]: value for name, value in self.data.items()}
        #: Every variable that has a known value: the `shared` ones, and the exact readings.
        self.givens: dict[Variable, Any] = dict(self.shared)
        for rv in self.observed:
            if (value := self._exact_data(rv)) is not None:
                self.givens[rv] = value
        self._lay_out()

    def over(
        self, set_valued: list[Variable], precise: list[Variable] | None = None
    ) -> "Structure":
        """Return this structure with other free variables, which need not be the model's."""
        other = copy(self)
        other.set_valued = set_valued
        other.precise = self.precise if precise is None else precise
        other._lay_out()  # noqa: SLF001
        return other

    def only(self, free: Collection[Variable]) -> "Structure":
        """Return this structure with only those of its free variables that are in `free`."""
        return self.over(
            *[[v for v in group if v in free] for group in (self.set_valued, self.precise)]
        )

    def given(self, values: Mapping[Variable, Array]) -> "Structure":
        """Return this structure with some of its free variables fixed at `values`."""
        other = self.only([rv for rv in self.free if rv not in values])
        other.givens = self.givens | dict(values)
        return other

    def with_emulators(self, emulators: Mapping[str, Array]) -> "Structure":
        """Return this structure with other values for some of the model's emulators."""
        other, shared = copy(self), {self.model[name]: v for name, v in emulators.items()}
        other.data = self.data | dict(emulators)
        other.shared, other.givens = self.shared | shared, self.givens | shared
        return other

    def _lay_out(self) -> None:
        self.free = self.set_valued + self.precise
        self.shapes = [self.shape(rv) for rv in self.free]
        sizes = [math.prod(shape) for shape in self.shapes]
        #: Where each free variable stands when all are flattened and joined.
        self.places = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        #: The number of set-valued coordinates.
        self.d = sum(int(np.prod(shape)) for shape in self.shapes[: len(self.set_valued)])

    def _exact_data(self, rv: Variable) -> Array | None:
        """Return an observed variable's values, or None if some are known only as intervals."""
        if isinstance(rv.owner.op, IntervalCensoredRV | ImpreciseNoiseRV):
            lower, upper = evaluate(rv.owner.inputs[-2:], self.givens)
            if np.shape(lower) != np.shape(upper) or (lower != upper).any():
                return None
        try:
            return evaluate([self.model.rvs_to_values[rv]], self.givens)[0]
        except ValueError:
            raise ValueError(
                f"The data of '{rv.name}' are random, as in a minibatch. Give all the rows."
            ) from None

    def shape(self, variable: Variable) -> tuple[int, ...]:
        return shape_of(variable, self.shared)

    def set_valued_parents(self, variable: Variable) -> list[Variable]:
        """Return the set-valued variables that a variable reads with no random variable between."""
        others = [rv for rv in self.observed if rv is not variable]
        return depends_on(
            variable.owner.inputs if variable.owner else [], self.set_valued, others + self.free
        )

    @property
    def set_valued_terms(self) -> list[Variable]:
        """The observed variables and Potentials that depend on a random set."""
        return [
            term
            for term in self.observed + self.model.potentials
            if self.set_valued_parents(term)
            or (term.owner and isinstance(term.owner.op, ImpreciseNoiseRV))
        ]

    def require_exact(self, outputs: Sequence[Variable], inputs: Sequence[Variable] = ()) -> None:
        """Raise if the outputs need the value of an observed variable that has none."""
        readings = [rv for rv in self.observed if rv not in self.givens]
        if used := depends_on(outputs, readings, [*inputs, *self.free, *self.observed]):
            raise ValueError(
                f"'{used[0].name}' is known only as an interval, so nothing can be computed from "
                "it. Use its prediction instead, or leave out what depends on it with "
                "`var_names`."
            )

    def function(
        self, outputs: Sequence[Variable], inputs: Sequence[Variable] = ()
    ) -> BatchFunction:
        """Return `outputs` as a function of the free variables, then of `inputs`."""
        self.require_exact(outputs, inputs)
        return BatchFunction([*self.free, *inputs], outputs, self.givens, doubles=True)

    def priors(self) -> list[tuple[Any, Array]]:
        """Return each distinct law of the priors, with the set-valued coordinates that it governs.

        Coordinates are grouped so that the samplers can draw many in one call. They remain
        independent, except under a joint mass function, which gets one entry for each vector. All
        the plain intervals share one law.
        """
        places: dict[RandomSet, list[int]] = {}
        groups: list[tuple[Law, Array]] = []
        start = 0
        for rv, shape in zip(self.set_valued, self.shapes, strict=False):
            sets, size = rv.owner.op.sets, int(np.prod(shape))
            if is_joint(sets):
                groups += [
                    (law_of(sets), indices)
                    for indices in np.arange(start, start + size).reshape(-1, shape[-1])
                ]
            else:
                for k in range(size):
                    places.setdefault(
                        sets[k % len(sets)] if isinstance(sets, tuple) else sets, []
                    ).append(start + k)
            start += size
        intervals = {
            k: focal_of(s).parts[0, 0]
            for s, indices in places.items()
            for k in indices
            if isinstance(s, MassFunction) and len(focal_of(s).parts) == 1
        }
        groups += [
            (law_of(s), np.array(indices))
            for s, indices in places.items()
            if indices[0] not in intervals
        ]
        if intervals:
            groups.append(
                (IntervalLaw(*np.array(list(intervals.values())).T), np.array(list(intervals)))
            )
        return groups

    @property
    def order(self) -> Order:
        """The pairs of set-valued coordinates that an ordered transform keeps in order."""
        pairs = [UNORDERED.pairs]
        for rv, shape, places in zip(self.set_valued, self.shapes, self.places, strict=False):
            if isinstance(transform := self.model.rvs_to_transforms.get(rv), OrderedTransform):
                ascending = places.reshape(shape)[..., :: 1 if transform.ascending else -1]
                pairs.append(
                    np.column_stack([ascending[..., :-1].ravel(), ascending[..., 1:].ravel()])
                )
        return Order(np.concatenate(pairs))

    @property
    def gaps(self) -> Variable:
        """The graph of how far each coordinate of the `order` lies above the one before it."""
        x = pt.concatenate([without_dims(rv).ravel() for rv in self.set_valued])
        return self.order.gaps(x)

    def coordinates(
        self, shapes: Sequence[tuple[int, ...]] | None = None, **functions: Any
    ) -> Coordinates:
        """Return the `Coordinates` of the free variables.

        With no arguments, the points hold every variable on its own scale. `unconstrain` passes the
        unconstrained `shapes`, and the `backward` and `densities` that go with them.
        """
        whole = [not rv.dtype.startswith("float") for rv in self.free]
        return Coordinates(
            [rv.name for rv in self.free],
            list(shapes or self.shapes),
            whole,
            len(self.set_valued),
            **functions,
        )

    def unconstrained(self, values: Sequence[Array]) -> list[Array]:
        """Return values of the free variables as a sampler's points hold them."""
        precise = self.function([self.transformed(rv) for rv in self.precise])(*values)
        return [*values[: len(self.set_valued)], *precise]

    def unconstrain(
        self, values: Sequence[Array], evidence: Sequence[Variable]
    ) -> tuple[Array, Coordinates]:
        """Return the points for these draws of the free variables, and their `Coordinates`.

        The points are (draws, coordinates). `evidence` is the observed variables and Potentials
        that bear on precise variables alone.
        """
        model, parts = self.model, self.unconstrained(values)
        inputs = [model.rvs_to_values[rv] for rv in self.precise]
        backward = (
            BatchFunction(inputs, model.replace_rvs_by_values(self.precise), self.givens)
            if inputs
            else None
        )
        # A whole number may be an index, so it must be found possible before anything reads it.
        integers = [[rv] for rv in self.precise if not rv.dtype.startswith("float")]
        reals = [rv for rv in self.precise if rv.dtype.startswith("float")]
        densities = [
            BatchFunction(inputs, [model.logp(vars=list(terms))], self.givens)
            for terms in (*integers, reals, evidence)
            if terms
        ]
        return flatten(parts, len(values[0])), self.coordinates(
            [p.shape[1:] for p in parts], backward=backward, densities=densities
        )

    def transformed(self, rv: Variable) -> Variable:
        """Return the graph of a free variable on PyMC's unconstrained scale."""
        transform = self.model.rvs_to_transforms[rv]
        return transform.forward(rv, *rv.owner.inputs) if transform else rv
