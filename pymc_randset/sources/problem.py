"""A model as the samplers see it: independent sources, each of them a random constraint.

`Problem` turns a point into constraint values and draws thresholds for them. A drawn set is all the
x at which every constraint is at least its threshold. The formulation is that of Hoang and Matthies
(2018), and docs/explanation/method.md derives the samplers from it.

Layout
------
- A *point* ``z`` lists the d set-valued coordinates ``x``, and then the precise ones. Arrays of
  points are (points, coordinates).
- A *source* is the prior on one coordinate of x, or one row of readings. The d priors come first.
  Each source draws a latent interval ``[L, U]``, and allows a point if that interval meets the
  point's own ``[low(z), high(z)]``. The module `laws` says what these are for each kind of source.
- So a source gives two inequalities, ``high(z) >= L`` and ``-low(z) >= -U``. Their left-hand sides
  are its *constraints*, and their right-hand sides its *thresholds*.
- Constraints and thresholds are both (points, 2 * sources), and `columns` always indexes that last
  axis. It runs through ``[x, -x]`` for the priors, and then ``[high, -low]`` for each observed
  variable.

Example
-------
Let x have the interval [4, 8] as its prior, and let two readings of ``Normal(x, sigma)`` lie in
[5, 7] and [5.5, 6.5]. The scale has an ordinary prior, so ``z = (x, log(sigma))``, and there are
three sources. A reading's latent is its standardised noise, with ``L = U``. Suppose that those two
are drawn as 0.5 and -0.25, and take ``z = (6, 0)``::

    column  source     constraint            at z   threshold   allows
    0       0 (prior)  x                      6      4          x >= 4
    1       0 (prior)  -x                    -6     -8          x <= 8
    2       1 (row)    (7 - x) / sigma        1      0.5        x <= 6.5
    3       2 (row)    (6.5 - x) / sigma      0.5   -0.25       x <= 6.75
    4       1 (row)    -(5 - x) / sigma       1     -0.5        x >= 4.5
    5       2 (row)    -(5.5 - x) / sigma     0.5    0.25       x >= 5.75

The drawn set is the interval [5.75, 6.5] at ``sigma = 1``, and z is one of its members.

Terms
-----
- A *precise* coordinate belongs to a variable with an ordinary prior, on its unconstrained scale.
  It has one value for each drawn set; the set extends along x only.
- A *frozen* coordinate is one of x whose prior has only single points as its focal sets, as for a
  discrete parameter. It can jump between those values, but nothing is differentiated along it.
- The *capacity density* is the prior density of the precise coordinates, times the chance that
  every source allows the point. It is the density that ``pm.sample`` draws from, and those draws
  are the *pilot draws*. Here they only set scales, such as the lengths of steps.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_randset.common import Array
from pymc_randset.execution.traits import PLAIN, Traits
from pymc_randset.numerics.arrays import Batch, chunks
from pymc_randset.numerics.differences import finite_differences, relative_step, stepped
from pymc_randset.sources import curvature
from pymc_randset.sources.laws import Draw, FocalLaw, Law, as_mass_function
from pymc_randset.sources.order import UNORDERED, Order
from pymc_randset.sources.rows import Rows
from pymc_randset.sources.steps import Steps

#: The gradients at this many pilot draws tell how steep and how curved the constraints are.
_TYPICAL = 6
#: Picking one constraint out by its index costs about this much, in the units of `Rows.cost`.
_GATHER_COST = 7


@dataclass(frozen=True)
class SourceGroup:
    """Sources that share a law, and where they stand in the arrays.

    The positions are index arrays for priors, and slices for the rows of an observed variable.
    """

    law: Law
    #: Their positions among the sources.
    sources: Any
    #: The columns of their constraints ``high``, and of their constraints ``-low``.
    high: Any
    low: Any

    @property
    def joint(self) -> bool:
        """Whether its sources are the coordinates of one box."""
        return self.law.joint

    @property
    def mass_function(self) -> FocalLaw:
        """The law with its tables of focal sets. It raises if the law is no mass function."""
        return as_mass_function(self.law)


@dataclass
class Sets(Batch):
    """Drawn sets, each with one of its members as an anchor."""

    #: (sets, coordinates): the anchors, which also carry each set's precise coordinates.
    z: Array
    #: (sets, 2 * sources): the constraints at the anchor, and the thresholds that define the set.
    constraints: Array
    thresholds: Array
    #: (sets, sources): for a source with a mass function, which of `FocalLaw.parts` was drawn.
    parts: Array


class Problem:
    """The sources of a model, and the scales at which to look at them.

    Parameters
    ----------
    priors
        Pairs of a law and the coordinates of x that it is the prior of.
    rows
        The rows of each observed variable. The last entry must state the `order`, if there is one.
    forward
        Maps points to the parameters of the rows' distributions, as a list of arrays.
    log_precise
        Maps points to the log-density of their precise coordinates.
    pilot : (draws, coordinates)
        The pilot draws.
    affine
        Whether the constraints are affine in x, so that the sets are polytopes.
    has_constant_gradients
        Whether, besides, their gradients do not depend on the precise coordinates.
    exact
        Whether some rows are exact readings, which have next to no width.
    traits
        Those of `forward` and `log_precise` together.
    order
        The coordinates of x that are known to be in order.
    """

    def __init__(
        self,
        priors: Sequence[tuple[Law, Array]],
        rows: Sequence[Rows],
        forward: Callable[[Array], list[Array]],
        log_precise: Callable[[Array], Array],
        pilot: Array,
        *,
        affine: bool,
        has_constant_gradients: bool,
        exact: bool,
        traits: Traits = PLAIN,
        order: Order = UNORDERED,
    ) -> None:
        self.order = order
        self.rows = rows
        self.forward = forward
        self.log_precise = log_precise
        self.affine = affine
        self.has_constant_gradients = has_constant_gradients
        self.exact = exact
        self.traits = traits
        self.d = d = sum(len(places) for _, places in priors)
        self.priors = [SourceGroup(law, places, places, places + d) for law, places in priors]
        self.joint_priors = [group for group in self.priors if group.joint]
        self.observed = []
        start = d
        for observed_rows in rows:
            n = observed_rows.ends.shape[1]
            self.observed.append(
                SourceGroup(
                    observed_rows.law,
                    slice(start, start + n),
                    slice(2 * start, 2 * start + n),
                    slice(2 * start + n, 2 * (start + n)),
                )
            )
            start += n
        #: The number of sources.
        self.size = start
        self.groups = self.priors + self.observed
        #: About what all the constraints of one point cost, in the units of `Rows.cost`.
        self.cost = 2 * (
            d + sum(observed_rows.cost * observed_rows.ends.shape[1] for observed_rows in rows)
        )
        #: For each constraint: the number of its source, and of its group.
        self.source, self.group = np.empty((2, 2 * start), int)
        #: For each constraint, whether it is a ``-low``, whose threshold is the latent's upper end.
        self.is_upper = np.zeros(2 * start, bool)
        #: For each source, how many readings it stands for.
        self.counts = np.ones(start)
        for number, group in enumerate(self.groups):
            self.source[group.high] = self.source[group.low] = np.arange(start)[group.sources]
            self.group[group.high] = self.group[group.low] = number
            self.is_upper[group.low] = True
            self.counts[group.sources] = group.law.counts
        #: (2, d), lower and upper ends: where the priors allow x at all, and where they put nearly
        #: all their mass.
        self.hull, self.bulk = np.empty((2, 2, d))
        #: Coordinates that take isolated values only; nothing is differentiated along them.
        self.frozen = np.zeros(d, bool)
        for group in self.priors:
            for table, ends in ((self.hull, group.law.hull), (self.bulk, group.law.bulk)):
                table[0, group.sources], table[1, group.sources] = ends
            self.frozen[group.sources] = group.law.is_discrete
        self.steps = Steps(
            pilot, self.hull, self.bulk, self.frozen, affine, relative_step(traits.noisy)
        )
        #: The normal approximation of the pilot draws.
        self.gaussian = self.steps.gaussian
        #: The unit of each coordinate of x in the linear programmes.
        self.scale = self.steps.scale
        #: (2, d): the box in which the model may be run.
        self.inside = self.steps.inside
        typical = pilot[:: max(1, len(pilot) // _TYPICAL)][
            : 1 if self.has_constant_gradients else _TYPICAL
        ]
        self._typical = self.within_hull(typical)

    def weighted(self, log_weight: Callable[[Array], Array]) -> "Problem":
        """Return the same problem with its density multiplied by ``exp(log_weight(z))``.

        Tempering uses it, so that the vertex moves need not know of tempering.
        """
        weighted = copy.copy(self)
        weighted.log_precise = lambda z: self.log_precise(z) + log_weight(z)
        return weighted

    @cached_property
    def inside_or_atom(self) -> Array:
        """Like `inside`, but it reaches each end of a prior that is a focal set by itself."""
        limits = self.inside.copy()
        for group in self.priors:
            if group.law.is_finite and group.law.is_random:
                for axis, k in enumerate(group.sources):
                    lower, upper = group.mass_function.parts[:, axis * group.joint].T
                    is_atom = np.isin(self.hull[:, k], lower[lower == upper])
                    limits[is_atom, k] = self.hull[is_atom, k]
        return limits

    def isolated_values(self) -> dict[int, Array]:
        """Return the values that each frozen coordinate can take."""
        values = {}
        for group in self.priors:
            for axis, k in enumerate(group.sources):
                if self.frozen[k] and group.law.is_random:
                    values[k] = np.unique(group.mass_function.parts[:, axis * group.joint, 0])
                elif self.frozen[k]:
                    values[k] = self.hull[:1, k]
        return values

    @cached_property
    def _typical_gradients(self) -> Array:
        """The gradients of all constraints at a few pilot draws: (draws, constraints, d)."""
        every = np.broadcast_to(np.arange(2 * self.size), (len(self._typical), 2 * self.size))
        return self._differenced(self._typical, every, self.constraints(self._typical))

    @cached_property
    def steepness(self) -> Array:
        """The most that each constraint changes along a unit step in whitened coordinates."""
        return curvature.steepness(self._typical_gradients, self.gaussian)

    @cached_property
    def _curvature(self) -> float:
        """The share by which a row's gradient may change along a whitened unit step."""
        if self.affine:
            return 0.0
        of_rows = self._typical_gradients[:, 2 * self.d :]
        return curvature.rate_of_change(of_rows, self._typical[:, : self.d], self.gaussian)

    @property
    def row_similarity(self) -> float:
        """How far the same rows matter everywhere: 1 if so, near 0 if each acts only locally."""
        return curvature.similarity(self._typical_gradients[:, 2 * self.d :])

    def gradient_change(self, shifts: Array) -> Array:
        """Return by about what share the gradients may change over each shift of x.

        The constraints' values alone cannot tell, since a product is exactly linear along each
        axis.
        """
        return self._curvature * np.linalg.norm(self.gaussian.whiten(shifts), axis=-1)

    def within_hull(self, z: Array) -> Array:
        """Return the points with x clipped to the box in which the model may be run."""
        return with_x(z, np.minimum(np.maximum(z[:, : self.d], self.inside[0]), self.inside[1]))

    def constraints(self, z: Array, columns: Array | None = None) -> Array:
        """Return the constraints at each point, (points, 2 * sources).

        With `columns`, (points, k), each point gets only the k constraints that it names.
        """
        out = np.empty((len(z), 2 * self.size if columns is None else columns.shape[1]))
        for part in chunks(len(z), 2 * self.size):
            x, outputs = z[part, : self.d], self._outputs(z[part])
            if columns is None:
                self.assemble(x, outputs, out[part])
            else:
                out[part] = self._some_constraints(x, outputs, columns[part])
        return out

    def _outputs(self, z: Array) -> list[Array]:
        return self.forward(self.within_hull(z)) if self.rows else []

    def log_chances(self, z: Array, columns: Array | None = None) -> tuple[Array, Array]:
        """Return the log-chance that each row allows each point, and the constraints in `columns`.

        One run of the model serves both. The log-chances are (points, sources), with 0 for the
        priors. The constraints are shaped like `columns`, and are empty without it.
        """
        columns = np.empty((len(z), 0), int) if columns is None else columns
        terms, constraints = np.zeros((len(z), self.size)), np.empty(columns.shape)
        for part in chunks(len(z), 2 * self.size):
            x, outputs = z[part, : self.d], self._outputs(z[part])
            # Unless some rows take the shortcut of `Masses`, the chances need every constraint
            # anyway, so those asked for are picked from among them.
            if constraints.size and not any(observed_rows.masses for observed_rows in self.rows):
                full = self.assemble(x, outputs, np.empty((len(x), 2 * self.size)))
                terms[part] = self.log_terms(full, self.observed)
                constraints[part] = full[np.arange(len(x))[:, None], columns[part]]
                continue
            for observed_rows, group in zip(self.rows, self.observed, strict=True):
                terms[part, group.sources] = observed_rows.log_chances(outputs, len(x))
            if constraints.size:
                constraints[part] = self._some_constraints(x, outputs, columns[part])
        return terms, constraints

    def holds(
        self, z: Array, thresholds: Array, owner: Array, x: Array, columns: Array | None = None
    ) -> Array:
        """Return whether points are members of sets, as (owners, points).

        `z` and `thresholds` have one row for each set. `owner` lists the sets to test, and `x`,
        (owners, points, d), the points to test in each. With `columns`, only those constraints are
        tested, and `thresholds` is laid out like it.
        """
        entry = np.repeat(owner, x.shape[1])
        z = with_x(z[entry], x.reshape(len(entry), self.d))
        inside = np.empty(len(entry), bool)
        for part in chunks(len(entry), thresholds.shape[1]):
            constraints = self.constraints(
                z[part], None if columns is None else columns[entry[part]]
            )
            inside[part] = (constraints >= thresholds[entry[part]]).all(1)
        return inside.reshape(x.shape[:2])

    def assemble(self, x: Array, outputs: Sequence[Array], out: Array) -> Array:
        """Fill `out` with all the constraints, from the outputs of `forward`, and return it."""
        out[:, : self.d], out[:, self.d : 2 * self.d] = x, -x
        for observed_rows, group in zip(self.rows, self.observed, strict=True):
            both = observed_rows.constraints(outputs)
            out[:, group.high] = both[:, 0]
            np.negative(both[:, 1], out=out[:, group.low])
        return out

    def is_cheaper_whole(self, count: int) -> bool:
        """Whether `count` constraints of a point are best had by computing all of them."""
        cost = count * (_GATHER_COST + self.cost / (2 * self.size))
        return cost > self.cost or not all(observed_rows.elementwise for observed_rows in self.rows)

    def _some_constraints(self, x: Array, outputs: Sequence[Array], columns: Array) -> Array:
        """Return each point's constraints in `columns`, computing no others if that is cheaper."""
        if self.is_cheaper_whole(columns.shape[1]):
            full = self.assemble(x, outputs, np.empty((len(x), 2 * self.size)))
            return full[np.arange(len(x))[:, None], columns]
        out = np.empty(columns.shape)
        point, place = np.nonzero(columns < 2 * self.d)
        out[point, place] = x[point, columns[point, place] % self.d]
        flat = columns.ravel()
        for observed_rows, group in zip(self.rows, self.observed, strict=True):
            if len(entries := np.flatnonzero((flat >= group.high.start) & (flat < group.low.stop))):
                within_group = flat[entries] - group.high.start
                out.reshape(-1)[entries] = observed_rows.some_constraints(
                    outputs, entries // columns.shape[1], within_group
                )
        return np.where(self.is_upper[columns], -out, out)

    def gradients(self, z: Array, columns: Array, constraints: Array) -> Array:
        """Return the gradients in x of the constraints in `columns`: (points, columns, d).

        `constraints` holds their values at `z`. The gradients are per unit of `scale`.
        """
        if self.has_constant_gradients:
            return self._typical_gradients[0].take(columns, axis=0)
        return self._differenced(z, columns, constraints)

    def _differenced(self, z: Array, columns: Array, constraints: Array) -> Array:
        """Compute `gradients` by finite differences; one that is not finite is taken as 0."""
        gradients = np.zeros((*constraints.shape, self.d))
        free = np.flatnonzero(~self.frozen)
        if len(free) and constraints.size:
            steps = self.steps.for_constraints(z)
            _, quotients = finite_differences(
                lambda row, points: self.constraints(points, columns[row]),
                z,
                free,
                stepped(z[:, free], steps[:, free], self.hull[1, free]),
                constraints,
                self.scale[free],
            )
            quotients = np.where(np.isfinite(quotients), quotients, 0.0)
            gradients[..., free] = quotients.transpose(0, 2, 1)
        point, place = np.nonzero(columns < 2 * self.d)
        if len(point):
            # The priors' constraints are x and -x, whose gradients are known exactly.
            unit = np.diag(self.scale)
            gradients[point, place] = np.concatenate([unit, -unit])[columns[point, place]]
        return gradients

    def log_terms(self, constraints: Array, groups: Sequence[SourceGroup] | None = None) -> Array:
        """Return the log-chance that each source allows each point, given its constraints.

        The result is (points, sources). Sources outside `groups`, if that is given, get 0.
        """
        terms = np.zeros((len(constraints), constraints.shape[1] // 2))
        for group in self.groups if groups is None else groups:
            terms[:, group.sources] = group.law.log_meets(
                -constraints[:, group.low], constraints[:, group.high]
            )
        return terms

    def log_prior(self, z: Array) -> Array:
        """Return the part of the log capacity density that does not come from the rows."""
        x = z[:, : self.d]
        return self.log_terms(np.hstack([x, -x]), self.priors).sum(1) + self.log_precise(z)

    def log_capacity(self, z: Array) -> Array:
        """Return the log of the capacity density, unnormalised.

        The model is run only at the points that the priors allow.
        """
        total = self.log_prior(z)
        allowed = np.flatnonzero(total > -np.inf)
        for part in chunks(len(allowed), 2 * self.size):
            total[allowed[part]] += self.log_chances(z[allowed[part]])[0].sum(1)
        return np.where(np.isnan(total), -np.inf, total)

    def draw_holding(
        self,
        z: Array,
        constraints: Array,
        rng: np.random.Generator,
        groups: Sequence[SourceGroup] | None = None,
    ) -> Sets:
        """Draw a set that holds each point, given the point's `constraints`.

        Each source is drawn conditionally on allowing the point. The sources are independent, so
        this is an exact draw. With `groups`, the thresholds of other sources are left unset.
        """
        return self._drawn(
            z,
            constraints,
            groups,
            lambda group: group.law.draw_given_meets(
                -constraints[:, group.low], constraints[:, group.high], rng
            ),
        )

    def draw(
        self, z: Array, rng: np.random.Generator, groups: Sequence[SourceGroup] | None = None
    ) -> Sets:
        """Draw every source with no condition, so that a set may be empty or miss its `z`.

        A union of intervals comes as its hull. `groups`, if given, must be among the priors.
        """
        constraints = np.full((len(z), 2 * (self.size if groups is None else self.d)), np.inf)
        return self._drawn(
            z,
            constraints,
            groups,
            lambda group: group.law.draw(constraints[:, group.high].shape, rng),
        )

    def _drawn(
        self,
        z: Array,
        constraints: Array,
        groups: Sequence[SourceGroup] | None,
        draw: Callable[[SourceGroup], Draw],
    ) -> Sets:
        """Draw the latent intervals of each group with `draw`, and lay them out as thresholds."""
        thresholds = np.empty(constraints.shape)
        parts = np.zeros((len(constraints), constraints.shape[1] // 2), np.int32)
        for group in self.groups if groups is None else groups:
            least, greatest, part = draw(group)
            thresholds[:, group.high], thresholds[:, group.low] = least, -greatest
            if np.ndim(part):
                parts[:, group.sources] = part
        return Sets(z, constraints, thresholds, parts)

    def nearest_allowed(self, z: Array, rng: np.random.Generator) -> Array:
        """Move each point that the priors forbid to the nearest that they allow."""
        x = z[:, : self.d]
        thresholds = self.draw_holding(z, np.hstack([x, -x]), rng, self.priors).thresholds
        return with_x(z, np.clip(x, *self.box(thresholds)))

    def box(self, thresholds: Array) -> tuple[Array, Array]:
        """Return the lower and upper ends, each (sets, d), of the box that the priors drew."""
        return thresholds[:, : self.d], -thresholds[:, self.d : 2 * self.d]

    def log_end_density(self, columns: Array, values: Array) -> Array:
        """Return the log-density of the thresholds in `columns` at `values`; -inf at an atom."""
        upper, groups = self.is_upper[columns], self.group[columns]
        ends, out = np.where(upper, -values, values), np.empty(values.shape)
        for number in set(groups.ravel().tolist()):
            here = groups == number
            out[here] = self.groups[number].law.log_end_density(ends[here], upper[here])
        return out


def with_x(z: Array, x: Array) -> Array:
    """Return the points `z` with their set-valued coordinates replaced."""
    return x if x.shape[-1] == z.shape[-1] else np.concatenate([x, z[..., x.shape[-1] :]], axis=-1)
