"""A model as the samplers see it: independent sources, each a random constraint.

A point ``z`` lists the d set-valued coordinates ``x`` and then the precise ones, unconstrained.
Each source has two *sides*, ``high(z)`` and ``-low(z)``, and its latent interval gives two
*levels*, ``L`` and ``-U``. The set is where every side is at least its level. Sides come in
blocks: the priors' ``[x, -x]``, then ``[high, -low]`` for each observed variable.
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
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.sources.counted import CountedLaw
from pymc_randset.sources.laws import Draw, FocalLaw, IntervalLaw, Law
from pymc_randset.sources.order import UNORDERED, Order
from pymc_randset.sources.rows import Rows

#: A finite difference's step is at least this share of its coordinate, or it would be lost in rounding, and at most
#: this share of the prior, so that it fits on one side or the other.
_LEAST_STEP = 1e-10
_LONGEST_STEP = 0.4
#: A model may be undefined on the very edge of its prior, as at a stiffness of zero, so it is run
#: this share of a step inside.
_INSET = 1e-9
#: Where the cloud never moved, its deviation is taken as this share of the prior.
_STUCK_SCALE = 0.1
#: Slopes at this many cloud points tell how steep and how curved the sides are.
_TYPICAL = 6
#: A positive coordinate is searched by ratios if the cloud's deviation is this share of its mean.
_SKEWED = 0.4
#: Its finite differences shrink with it, down to this share.
_LEAST_RATIO = 1e-4
#: Picking a side out costs about this much, in the units of `Rows.cost`.
_GATHER_COST = 7


@dataclass(frozen=True)
class Block:
    """Sources that share a law, and where their terms and two sides are."""

    law: Any
    sources: Any
    high: Any
    low: Any

    @property
    def joint(self) -> bool:
        """Whether its sources are the coordinates of one box."""
        return isinstance(self.law, FocalLaw) and self.law.joint


@dataclass
class Sets(Batch):
    """Drawn sets, each with one of its members as an anchor."""

    z: Array
    #: The sides at the anchor.
    constraints: Array
    thresholds: Array
    #: For each source with a mass function, the part drawn.
    parts: Array


class Problem:
    """The sources of a model, and the scales at which to look at them.

    `forward` maps points to the rows' parameters, and `log_precise` to the log-density of the
    precise coordinates. With `affine` the sides are affine in x; with `constant` their slopes do
    not depend on the precise coordinates either. With `exact` some rows have no width.
    The `traits` are those of `forward` and `log_precise` together. The last of
    `rows` must state the `order`, if there is one.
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
        constant: bool,
        exact: bool,
        traits: Traits = PLAIN,
        order: Order = UNORDERED,
    ) -> None:
        self.order = order
        self.rows = rows
        self.forward = forward
        self.log_precise = log_precise
        self.affine = affine
        self.constant = constant
        self.exact = exact
        self.traits = traits
        self.d = d = sum(len(places) for _, places in priors)
        self.priors = [Block(law, places, places, places + d) for law, places in priors]
        self.joint_priors = [block for block in self.priors if block.joint]
        self.observed = []
        start = d
        for group in rows:
            n = group.ends.shape[1]
            self.observed.append(
                Block(
                    group.law,
                    slice(start, start + n),
                    slice(2 * start, 2 * start + n),
                    slice(2 * start + n, 2 * (start + n)),
                )
            )
            start += n
        #: The number of sources.
        self.size = start
        self.blocks = self.priors + self.observed
        #: About what all the sides of one point cost, in the units of `Rows.cost`.
        self.cost = 2 * (d + sum(group.cost * group.ends.shape[1] for group in rows))
        #: For each side: its source, its block, and whether it is the one that U bounds.
        self.source, self.block = np.empty((2, 2 * start), int)
        self.is_upper = np.zeros(2 * start, bool)
        #: For each source, how many readings it stands for.
        self.counts = np.ones(start)
        for number, block in enumerate(self.blocks):
            self.source[block.high] = self.source[block.low] = np.arange(start)[block.sources]
            self.block[block.high] = self.block[block.low] = number
            self.is_upper[block.low] = True
            if isinstance(block.law, CountedLaw):
                self.counts[block.sources] = block.law.counts
        #: Where the priors allow x at all, and where they put nearly all their mass.
        self.hull, self.bulk = np.empty((2, 2, d))
        #: Coordinates that take isolated values only; nothing is differentiated along them.
        self.frozen = np.zeros(d, bool)
        for block in self.priors:
            for table, ends in ((self.hull, block.law.hull), (self.bulk, block.law.bulk)):
                table[0, block.sources], table[1, block.sources] = ends
            if isinstance(block.law, FocalLaw):
                self.frozen[block.sources] = (
                    block.law.parts[..., 0] == block.law.parts[..., 1]
                ).all(0)
            elif isinstance(block.law, IntervalLaw):
                self.frozen[block.sources] = block.law.lower == block.law.upper
        self._measure(pilot, relative_step(traits.noisy))

    def _measure(self, pilot: Array, step: float) -> None:
        d = self.d
        span = self.bulk[1] - self.bulk[0]
        fallback = np.where(span > 0, _STUCK_SCALE * span, 1.0)
        self.gaussian = GaussianApproximation.fit(
            pilot, np.append(fallback, np.ones(pilot.shape[1] - d))
        )
        #: The unit of each coordinate of x in the linear programmes.
        self.scale = self.gaussian.sd[:d]
        small = np.maximum(
            step * self.gaussian.conditional_sd, _LEAST_STEP * np.abs(self.gaussian.mean)
        )
        #: Finite-difference steps of all coordinates. Affine sides are exact with long ones.
        self.steps = np.append(np.minimum(small[:d], _LONGEST_STEP * span), small[d:])
        long = np.minimum(self.scale, _LONGEST_STEP * span)
        self._constraint_steps = long if self.affine else self.steps[:d]
        least = pilot[:, :d].min(0)
        is_skewed = (
            (self.hull[0] >= 0) & (least > 0) & (self.scale > _SKEWED * self.gaussian.mean[:d])
        )
        #: The coordinates in which curved searches step by ratios, and the points that those are
        #: measured from: just below 0, so that a search can leave 0.
        self.skewed = np.flatnonzero(is_skewed & ~self.frozen & (not self.affine))
        self.origin = -least[self.skewed] / 2
        #: Where the model may be run.
        self.inside = self.hull + np.outer([_INSET, -_INSET], self.steps[:d] * ~self.frozen)
        typical = pilot[:: max(1, len(pilot) // _TYPICAL)][: 1 if self.constant else _TYPICAL]
        self._typical = self.within_hull(typical)

    def weighted(self, log_weight: Callable[[Array], Array]) -> "Problem":
        """Return the same problem with its density multiplied by ``exp(log_weight(z))``.

        Tempering uses it, so that the vertex moves need not know of tempering.
        """
        weighted = copy.copy(self)
        weighted.log_precise = lambda z: self.log_precise(z) + log_weight(z)
        return weighted

    def isolated_values(self) -> dict[int, Array]:
        """Return the values that each frozen coordinate can take."""
        values = {}
        for block in self.priors:
            for axis, k in enumerate(block.sources):
                if self.frozen[k] and isinstance(block.law, FocalLaw):
                    values[k] = np.unique(block.law.parts[:, axis * block.joint, 0])
                elif self.frozen[k]:
                    values[k] = self.hull[:1, k]
        return values

    @cached_property
    def _typical_gradients(self) -> Array:
        every = np.broadcast_to(np.arange(2 * self.size), (len(self._typical), 2 * self.size))
        return self._differenced(self._typical, every, self.constraints(self._typical))

    @cached_property
    def steepness(self) -> Array:
        """The most that each side changes along a unit step, in the cloud's round units."""
        return np.linalg.norm(
            self._typical_gradients @ self.gaussian.root[: self.d, : self.d], axis=-1
        ).max(0)

    @cached_property
    def _curvature(self) -> float:
        """The most that a side's slope changes, as a share of itself, along a unit step."""
        if self.affine:
            return 0.0
        gradients = (
            self._typical_gradients[:, 2 * self.d :] @ self.gaussian.root[: self.d, : self.d]
        )
        size = np.linalg.norm(gradients, axis=-1)
        turns = np.linalg.norm(np.diff(gradients, axis=0), axis=-1) / np.maximum(
            size[1:], size.mean()
        )
        shifts = self.gaussian.whiten(np.diff(self._typical[:, : self.d], axis=0))
        rates = np.nan_to_num(turns.max(1) / np.linalg.norm(shifts, axis=-1), nan=np.inf)
        return float(rates.max()) if len(rates) > 1 else np.inf

    @property
    def likeness(self) -> float:
        """The least cosine between the rows' steepnesses at two typical points; 1 if alike."""
        steep = np.linalg.norm(self._typical_gradients[:, 2 * self.d :], axis=-1)
        steep = steep / np.linalg.norm(steep, axis=1, keepdims=True)
        return float(np.nan_to_num(steep @ steep.T, nan=1).min())

    def turn(self, shifts: Array) -> Array:
        """Return by about what share the slopes may change over each shift of x.

        Values alone cannot tell: a product is exactly linear along each axis.
        """
        return self._curvature * np.linalg.norm(self.gaussian.whiten(shifts), axis=-1)

    def moved(self, x: Array, step: Array) -> Array:
        """Return where a step in units of `scale` leads; to first order, as far as it says.

        A `skewed` coordinate falls by ratios and rises by differences. Either way that is the
        slower of the two, so a side that is straight in one of them never seems out of reach.
        """
        found, at = x + step * self.scale, self.skewed
        if len(at):
            size, shift = x[:, at] - self.origin, step[:, at] * self.scale[at]
            found[:, at] = x[:, at] + np.where(shift < 0, size * np.expm1(shift / size), shift)
        return found

    def step_to(self, x: Array, goal: Array) -> Array:
        """Return the step with which `moved` leads to `goal`."""
        shift, at = goal - x, self.skewed
        if len(at):
            size, own = x[:, at] - self.origin, shift[:, at]
            shift[:, at] = np.where(own < 0, size * np.log1p(own / size), own)
        return shift / self.scale

    def within_hull(self, z: Array) -> Array:
        return with_x(z, np.minimum(np.maximum(z[:, : self.d], self.inside[0]), self.inside[1]))

    def constraints(self, z: Array, columns: Array | None = None) -> Array:
        """Return all the sides at each point, or only its own `columns`."""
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
        """Return the log-chance that each row allows each point, and the sides in its `columns`.

        The terms are laid out as the sources are, with 0 for the priors.
        """
        columns = np.empty((len(z), 0), int) if columns is None else columns
        terms, constraints = np.zeros((len(z), self.size)), np.empty(columns.shape)
        for part in chunks(len(z), 2 * self.size):
            x, outputs = z[part, : self.d], self._outputs(z[part])
            if constraints.size and not any(group.masses for group in self.rows):
                full = self.assemble(x, outputs, np.empty((len(x), 2 * self.size)))
                terms[part] = self.log_terms(full, self.observed)
                constraints[part] = full[np.arange(len(x))[:, None], columns[part]]
                continue
            for group, block in zip(self.rows, self.observed, strict=True):
                terms[part, block.sources] = group.log_chances(outputs, len(x))
            if constraints.size:
                constraints[part] = self._some_constraints(x, outputs, columns[part])
        return terms, constraints

    def holds(
        self, z: Array, thresholds: Array, owner: Array, x: Array, columns: Array | None = None
    ) -> Array:
        """Return whether the sets `owner` hold their own points, (owners, points, d)."""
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
        """Fill in all the sides, from the forward function's outputs."""
        out[:, : self.d], out[:, self.d : 2 * self.d] = x, -x
        for group, block in zip(self.rows, self.observed, strict=True):
            both = group.constraints(outputs)
            out[:, block.high] = both[:, 0]
            np.negative(both[:, 1], out=out[:, block.low])
        return out

    def is_cheaper_whole(self, count: int) -> bool:
        """Whether this many sides are best had by computing all."""
        cost = count * (_GATHER_COST + self.cost / (2 * self.size))
        return cost > self.cost or not all(group.elementwise for group in self.rows)

    def _some_constraints(self, x: Array, outputs: Sequence[Array], columns: Array) -> Array:
        if self.is_cheaper_whole(columns.shape[1]):
            full = self.assemble(x, outputs, np.empty((len(x), 2 * self.size)))
            return full[np.arange(len(x))[:, None], columns]
        out = np.empty(columns.shape)
        point, place = np.nonzero(columns < 2 * self.d)
        out[point, place] = x[point, columns[point, place] % self.d]
        flat = columns.ravel()
        for group, block in zip(self.rows, self.observed, strict=True):
            if len(at := np.flatnonzero((flat >= block.high.start) & (flat < block.low.stop))):
                side = flat[at] - block.high.start
                out.reshape(-1)[at] = group.some_constraints(outputs, at // columns.shape[1], side)
        return np.where(self.is_upper[columns], -out, out)

    def gradients(self, z: Array, columns: Array, constraints: Array) -> Array:
        """Return the slopes of some sides, whose values at `z` are known: (points, columns, d)."""
        if self.constant:
            return self._typical_gradients[0].take(columns, axis=0)
        return self._differenced(z, columns, constraints)

    def _differenced(self, z: Array, columns: Array, constraints: Array) -> Array:
        gradients = np.zeros((*constraints.shape, self.d))
        free = np.flatnonzero(~self.frozen)
        if len(free) and constraints.size:
            steps = np.tile(self._constraint_steps, (len(z), 1))
            ratios = (z[:, self.skewed] - self.origin) / self.gaussian.mean[self.skewed]
            steps[:, self.skewed] *= np.clip(ratios, _LEAST_RATIO, 1)
            _, found = finite_differences(
                lambda row, points: self.constraints(points, columns[row]),
                z,
                free,
                stepped(z[:, free], steps[:, free], self.hull[1, free]),
                constraints,
                self.scale[free],
            )
            gradients[..., free] = np.where(np.isfinite(found), found, 0.0).transpose(0, 2, 1)
        point, place = np.nonzero(columns < 2 * self.d)
        if len(point):
            unit = np.diag(self.scale)
            gradients[point, place] = np.concatenate([unit, -unit])[columns[point, place]]
        return gradients

    def log_terms(self, constraints: Array, blocks: Sequence[Block] | None = None) -> Array:
        """Return the log-chance that each source allows each point."""
        terms = np.zeros((len(constraints), constraints.shape[1] // 2))
        for block in self.blocks if blocks is None else blocks:
            terms[:, block.sources] = block.law.log_meets(
                -constraints[:, block.low], constraints[:, block.high]
            )
        return terms

    def log_prior(self, z: Array) -> Array:
        x = z[:, : self.d]
        return self.log_terms(np.hstack([x, -x]), self.priors).sum(1) + self.log_precise(z)

    def log_capacity(self, z: Array) -> Array:
        """Return the cloud's unnormalised log-density; the model runs only where priors allow."""
        total = self.log_prior(z)
        allowed = np.flatnonzero(total > -np.inf)
        for part in chunks(len(allowed), 2 * self.size):
            total[allowed[part]] += self.log_chances(z[allowed[part]])[0].sum(1)
        return np.where(np.isnan(total), -np.inf, total)

    def draw(
        self,
        z: Array,
        constraints: Array,
        rng: np.random.Generator,
        blocks: Sequence[Block] | None = None,
    ) -> Sets:
        """Draw every source given that it allows the point with these sides."""
        return self._drawn(
            z,
            constraints,
            blocks,
            lambda b: b.law.draw(-constraints[:, b.low], constraints[:, b.high], rng),
        )

    def sample(
        self, z: Array, rng: np.random.Generator, blocks: Sequence[Block] | None = None
    ) -> Sets:
        """Draw every source freely. A union comes as its hull, and `z` need not be a member."""
        constraints = np.full((len(z), 2 * (self.size if blocks is None else self.d)), np.inf)
        return self._drawn(
            z, constraints, blocks, lambda b: b.law.sample(constraints[:, b.high].shape, rng)
        )

    def _drawn(
        self,
        z: Array,
        constraints: Array,
        blocks: Sequence[Block] | None,
        draw: Callable[[Block], Draw],
    ) -> Sets:
        thresholds, parts = (
            np.empty(constraints.shape),
            np.zeros((len(constraints), constraints.shape[1] // 2), np.int32),
        )
        for block in self.blocks if blocks is None else blocks:
            least, greatest, part = draw(block)
            thresholds[:, block.high], thresholds[:, block.low] = least, -greatest
            if np.ndim(part):
                parts[:, block.sources] = part
        return Sets(z, constraints, thresholds, parts)

    def nearest_allowed(self, z: Array, rng: np.random.Generator) -> Array:
        """Move each point that the priors forbid to the nearest that they allow."""
        x = z[:, : self.d]
        thresholds = self.draw(z, np.hstack([x, -x]), rng, self.priors).thresholds
        return with_x(z, np.clip(x, *self.box(thresholds)))

    def box(self, thresholds: Array) -> tuple[Array, Array]:
        """Return the ends that the drawn priors give each coordinate."""
        return thresholds[:, : self.d], -thresholds[:, self.d : 2 * self.d]

    def log_end_density(self, columns: Array, values: Array) -> Array:
        """Return the log-density of the levels in `columns` at `values`; -inf at an atom."""
        upper, blocks = self.is_upper[columns], self.block[columns]
        ends, out = np.where(upper, -values, values), np.empty(values.shape)
        for number in set(blocks.ravel().tolist()):
            here = blocks == number
            out[here] = self.blocks[number].law.log_end_density(ends[here], upper[here])
        return out


def with_x(z: Array, x: Array) -> Array:
    """Return the points `z` with their set-valued coordinates replaced."""
    return x if x.shape[-1] == z.shape[-1] else np.concatenate([x, z[..., x.shape[-1] :]], axis=-1)
