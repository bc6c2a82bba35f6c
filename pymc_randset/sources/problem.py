"""A model as the samplers see it: independent sources, each a random constraint.

A point ``z`` lists the d set-valued coordinates ``x`` and then the precise ones, unconstrained.
Each source has two *sides*, ``high(z)`` and ``-low(z)``, and its latent interval gives two
*levels*, ``L`` and ``-U``. The set is where every side is at least its level. Sides come in
blocks: the priors' ``[x, -x]``, then ``[high, -low]`` for each observed variable.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_randset.arrays import Batch, chunks
from pymc_randset.common import Array
from pymc_randset.sources.counted import CountedLaw
from pymc_randset.sources.frame import Frame
from pymc_randset.sources.laws import DensityLaw, Draw, FocalLaw, IntervalLaw, Law
from pymc_randset.sources.order import UNORDERED, Order

#: Finite differences step by this share of a conditional deviation: short beside any curvature,
#: long beside rounding. An iterative solver's own error needs the second.
_STEP = 1e-4
_NOISY_STEP = 3e-3
#: A step is at least this share of its coordinate, or it would be lost in rounding, and at most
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
#: Picking sides out costs about this many times as much for each as computing all.
_GATHER_COST = 4


@dataclass(frozen=True)
class Rows:
    """The rows of one observed variable."""

    law: Law
    #: (2, rows): the readings' upper and lower ends.
    ends: Array
    #: Which of the forward function's outputs are this variable's parameters.
    parameters: list[int]
    #: ``(ends, *parameters)`` to the latent's scale, increasing in the ends.
    transform: Callable[..., Array]
    #: Whether the parameters are (points, rows) and the transform can take a subset of rows.
    elementwise: bool = True

    @classmethod
    def of_densities(cls, count: int, output: int) -> "Rows":
        """Return rows whose log-densities are one of the forward function's outputs."""
        return cls(DensityLaw(), np.zeros((2, count)), [output], np.add)

    @classmethod
    def of_gaps(cls, count: int, output: int) -> "Rows":
        """Return rows which say, with no noise, that an output is at least 0."""
        no_noise = IntervalLaw(np.zeros(()), np.zeros(()))
        return cls(no_noise, np.outer([np.inf, 0], np.ones(count)), [output], np.subtract)

    def sides(self, outputs: Sequence[Array]) -> Array:
        """Return (points, 2, rows)."""
        parameters = [
            outputs[k][:, None] if self.elementwise else outputs[k] for k in self.parameters
        ]
        return self.transform(self.ends, *parameters)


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
    sides: Array
    levels: Array
    #: For each source with a mass function, the part drawn.
    parts: Array


class Problem:
    """The sources of a model, and the scales at which to look at them.

    `forward` maps points to the rows' parameters, and `log_precise` to the log-density of the
    precise coordinates. With `affine` the sides are affine in x; with `constant` their slopes do
    not depend on the precise coordinates either. With `exact` some rows have no width.
    A `noisy` model, such as an iterative solver, gets longer finite differences. The last of
    `rows` must state the `order`, if there is one.
    """

    def __init__(
        self,
        priors: Sequence[tuple[Law, Array]],
        rows: Sequence[Rows],
        forward: Callable[[Array], list[Array]],
        log_precise: Callable[[Array], Array],
        cloud: Array,
        *,
        affine: bool,
        constant: bool,
        exact: bool,
        noisy: bool = False,
        order: Order = UNORDERED,
    ) -> None:
        self.order = order
        self.rows = rows
        self.forward = forward
        self.log_precise = log_precise
        self.affine = affine
        self.constant = constant
        self.exact = exact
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
        self._measure(cloud, _NOISY_STEP if noisy else _STEP)

    def _measure(self, cloud: Array, step: float) -> None:
        d = self.d
        span = self.bulk[1] - self.bulk[0]
        fallback = np.where(span > 0, _STUCK_SCALE * span, 1.0)
        self.frame = Frame.fit(cloud, np.append(fallback, np.ones(cloud.shape[1] - d)))
        #: The unit of each coordinate of x in the linear programmes.
        self.scale = self.frame.sd[:d]
        small = np.maximum(step * self.frame.conditional_sd, _LEAST_STEP * np.abs(self.frame.mean))
        #: Finite-difference steps of all coordinates. Affine sides are exact with long ones.
        self.steps = np.append(np.minimum(small[:d], _LONGEST_STEP * span), small[d:])
        long = np.minimum(self.scale, _LONGEST_STEP * span)
        self._side_steps = long if self.affine else self.steps[:d]
        #: Where the model may be run.
        self.inside = self.hull + np.outer([_INSET, -_INSET], self.steps[:d] * ~self.frozen)
        typical = cloud[:: max(1, len(cloud) // _TYPICAL)][: 1 if self.constant else _TYPICAL]
        self._typical = self.within_hull(typical)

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
    def _typical_slopes(self) -> Array:
        every = np.broadcast_to(np.arange(2 * self.size), (len(self._typical), 2 * self.size))
        return self._differenced(self._typical, every, self.sides(self._typical))

    @cached_property
    def steepness(self) -> Array:
        """The most that each side changes along a unit step, in the cloud's round units."""
        return np.linalg.norm(
            self._typical_slopes @ self.frame.root[: self.d, : self.d], axis=-1
        ).max(0)

    @cached_property
    def _bend(self) -> float:
        """The most that a side's slope changes, as a share of itself, along a unit step."""
        if self.affine:
            return 0.0
        slopes = self._typical_slopes[:, 2 * self.d :] @ self.frame.root[: self.d, : self.d]
        size = np.linalg.norm(slopes, axis=-1)
        turns = np.linalg.norm(np.diff(slopes, axis=0), axis=-1) / np.maximum(size[1:], size.mean())
        shifts = self.frame.whiten(np.diff(self._typical[:, : self.d], axis=0))
        rates = np.nan_to_num(turns.max(1) / np.linalg.norm(shifts, axis=-1), nan=np.inf)
        return float(rates.max()) if len(rates) > 1 else np.inf

    @property
    def likeness(self) -> float:
        """The least cosine between the rows' steepnesses at two typical points; 1 if alike."""
        steep = np.linalg.norm(self._typical_slopes[:, 2 * self.d :], axis=-1)
        steep = steep / np.linalg.norm(steep, axis=1, keepdims=True)
        return float(np.nan_to_num(steep @ steep.T, nan=1).min())

    def turn(self, shifts: Array) -> Array:
        """Return by about what share the slopes may change over each shift of x.

        Values alone cannot tell: a product is exactly linear along each axis.
        """
        return self._bend * np.linalg.norm(self.frame.whiten(shifts), axis=-1)

    def within_hull(self, z: Array) -> Array:
        return with_x(z, np.minimum(np.maximum(z[:, : self.d], self.inside[0]), self.inside[1]))

    def sides(self, z: Array, columns: Array | None = None) -> Array:
        """Return all the sides at each point, or only its own `columns`."""
        out = np.empty((len(z), 2 * self.size if columns is None else columns.shape[1]))
        separable = all(group.elementwise for group in self.rows)
        for part in chunks(len(z), 2 * self.size):
            x = z[part, : self.d]
            outputs = self.forward(self.within_hull(z[part])) if self.rows else []
            if columns is None:
                self.assemble(x, outputs, out[part])
            elif _GATHER_COST * columns.shape[1] > self.size or not separable:
                full = self.assemble(x, outputs, np.empty((len(x), 2 * self.size)))
                out[part] = full[np.arange(len(x))[:, None], columns[part]]
            else:
                self._gather(x, outputs, columns[part], out[part])
        return out

    def holds(
        self, z: Array, levels: Array, owner: Array, x: Array, columns: Array | None = None
    ) -> Array:
        """Return whether the sets `owner` hold their own points, (owners, points, d)."""
        entry = np.repeat(owner, x.shape[1])
        z = with_x(z[entry], x.reshape(len(entry), self.d))
        inside = np.empty(len(entry), bool)
        for part in chunks(len(entry), levels.shape[1]):
            sides = self.sides(z[part], None if columns is None else columns[entry[part]])
            inside[part] = (sides >= levels[entry[part]]).all(1)
        return inside.reshape(x.shape[:2])

    def assemble(self, x: Array, outputs: Sequence[Array], out: Array) -> Array:
        """Fill in all the sides, from the forward function's outputs."""
        out[:, : self.d], out[:, self.d : 2 * self.d] = x, -x
        for group, block in zip(self.rows, self.observed, strict=True):
            both = group.sides(outputs)
            out[:, block.high] = both[:, 0]
            np.negative(both[:, 1], out=out[:, block.low])
        return out

    def _gather(self, x: Array, outputs: Sequence[Array], columns: Array, out: Array) -> None:
        point, place = np.nonzero(columns < 2 * self.d)
        out[point, place] = x[point, columns[point, place] % self.d]
        for group, block in zip(self.rows, self.observed, strict=True):
            point, place = np.nonzero((columns >= block.high.start) & (columns < block.low.stop))
            side = columns[point, place] - block.high.start
            row = side % group.ends.shape[1]
            parameters = [
                np.broadcast_to(outputs[k], (len(x), group.ends.shape[1]))[point, row]
                for k in group.parameters
            ]
            out[point, place] = group.transform(group.ends.reshape(-1)[side], *parameters)
        np.negative(out, out=out, where=self.is_upper[columns])

    def slopes(self, z: Array, columns: Array, sides: Array) -> Array:
        """Return the slopes of some sides, whose values at `z` are known: (points, columns, d)."""
        if self.constant:
            return self._typical_slopes[0].take(columns, axis=0)
        return self._differenced(z, columns, sides)

    def _differenced(self, z: Array, columns: Array, sides: Array) -> Array:
        slopes = np.zeros((*sides.shape, self.d))
        free = np.flatnonzero(~self.frozen)
        if len(free) and sides.size:
            x = z[:, free]
            steps = self._side_steps[free]
            steps = (x + np.where(x + steps > self.hull[1, free], -steps, steps)) - x
            moved = np.repeat(z[:, None], len(free), axis=1)
            moved[:, np.arange(len(free)), free] += steps
            changed = self.sides(moved.reshape(-1, z.shape[1]), columns.repeat(len(free), axis=0))
            rises = changed.reshape(len(z), len(free), -1) - sides[:, None]
            found = rises * (self.scale[free] / steps)[..., None]
            slopes[..., free] = np.where(np.isfinite(found), found, 0.0).transpose(0, 2, 1)
        point, place = np.nonzero(columns < 2 * self.d)
        if len(point):
            unit = np.diag(self.scale)
            slopes[point, place] = np.concatenate([unit, -unit])[columns[point, place]]
        return slopes

    def log_terms(self, sides: Array, blocks: Sequence[Block] | None = None) -> Array:
        """Return the log-chance that each source allows each point."""
        terms = np.zeros((len(sides), sides.shape[1] // 2))
        for block in self.blocks if blocks is None else blocks:
            terms[:, block.sources] = block.law.log_meets(
                -sides[:, block.low], sides[:, block.high]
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
            terms = self.log_terms(self.sides(z[allowed[part]]), self.observed)
            total[allowed[part]] += terms.sum(1)
        return np.where(np.isnan(total), -np.inf, total)

    def draw(
        self,
        z: Array,
        sides: Array,
        rng: np.random.Generator,
        blocks: Sequence[Block] | None = None,
    ) -> Sets:
        """Draw every source given that it allows the point with these sides."""
        return self._drawn(
            z, sides, blocks, lambda b: b.law.draw(-sides[:, b.low], sides[:, b.high], rng)
        )

    def sample(
        self, z: Array, rng: np.random.Generator, blocks: Sequence[Block] | None = None
    ) -> Sets:
        """Draw every source freely. A union comes as its hull, and `z` need not be a member."""
        sides = np.full((len(z), 2 * (self.size if blocks is None else self.d)), np.inf)
        return self._drawn(z, sides, blocks, lambda b: b.law.sample(sides[:, b.high].shape, rng))

    def _drawn(
        self, z: Array, sides: Array, blocks: Sequence[Block] | None, draw: Callable[[Block], Draw]
    ) -> Sets:
        levels, parts = np.empty(sides.shape), np.zeros((len(sides), sides.shape[1] // 2), np.int32)
        for block in self.blocks if blocks is None else blocks:
            least, greatest, part = draw(block)
            levels[:, block.high], levels[:, block.low] = least, -greatest
            if np.ndim(part):
                parts[:, block.sources] = part
        return Sets(z, sides, levels, parts)

    def nearest_allowed(self, z: Array, rng: np.random.Generator) -> Array:
        """Move each point that the priors forbid to the nearest that they allow."""
        x = z[:, : self.d]
        levels = self.draw(z, np.hstack([x, -x]), rng, self.priors).levels
        return with_x(z, np.clip(x, *self.box(levels)))

    def box(self, levels: Array) -> tuple[Array, Array]:
        """Return the ends that the drawn priors give each coordinate."""
        return levels[:, : self.d], -levels[:, self.d : 2 * self.d]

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
